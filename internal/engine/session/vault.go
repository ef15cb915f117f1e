package sync

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

// Vault is an unlocked vault. It holds nothing that needs closing; its backend stays the
// caller's. Jobs may run at once, except those that change keys, which must run alone.
type Vault struct {
	opt     *settings
	store   *store
	limiter *inflight.Limiter
	tuning  tuning.Values
	created bool
	// knownSerial is the newest key file that this machine had seen before it read this one.
	knownSerial uint64
	forgetful   sync.Once

	keys   *keystore.Keys
	ledger *ledger.Ledger
	cache  *cache.Cache
}

func newVault(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	if opt.Layout != "" && opt.Layout != Files && opt.Layout != Packs {
		return nil, hint.Errorf(ErrInvalid, "the layout is %s or %s, not %q", Files, Packs, opt.Layout)
	}
	v := &Vault{opt: &settings{Options: opt}, store: &store{Backend: b}, limiter: inflight.NewLimiter(), tuning: tuning.From(ctx)}
	return v, v.store.allows(backend.Read)
}

// Open unlocks the vault on b. It writes nothing there.
func Open(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	v, err := newVault(ctx, b, opt)
	if err == nil {
		err = v.open(ctx)
	}
	if errors.Is(err, keystore.ErrAbsent) {
		err = v.explainAbsence(ctx)
	}
	if err != nil {
		return nil, err
	}
	return v, nil
}

// unlock reads the key file again if it seems at fault: it does not agree with its records
// either when another machine has replaced it since it was read.
func (v *Vault) unlock(ctx context.Context) (keys *keystore.Keys, err error) {
	var last []byte
	for attempt := range overtakenAttempts {
		stored, failure := keystore.Read(ctx, v.store, keystore.Name)
		if failure != nil || attempt > 0 && bytes.Equal(stored.Text, last) {
			return keys, cmp.Or(failure, err)
		}
		if last = stored.Text; stored.File != nil {
			known, _ := v.memoryOf(stored.File.Vault).Load() // The first job reports a failure.
			v.knownSerial = known.Serial
		}
		keys, err = keystore.Open(ctx, v.store, stored, func(file *crypt.KeyFile) (string, error) { return v.opt.passphrase(file.Vault) })
		if err == nil && keys.Fault == nil || err != nil && !errors.Is(err, ErrDamaged) {
			break
		}
	}
	return keys, err
}

func (v *Vault) open(ctx context.Context) error {
	keys, err := v.unlock(ctx)
	if errors.Is(err, ErrDamaged) {
		return hint.With(err, "put back an exported copy with: quire key import %s", v.opt.argument())
	}
	if err != nil {
		return err
	}
	switch layout := keys.File.Layout; {
	case layout != Files && layout != Packs:
		return fmt.Errorf("%w: the vault has the layout %q, which this version does not know", errors.ErrUnsupported, layout)
	case v.opt.Layout != "" && v.opt.Layout != layout:
		return hint.With(fmt.Errorf("%s has the %s layout, not %s", v.opt.name(), layout, v.opt.Layout), "a vault keeps the layout that it was created with")
	}
	v.use(keys)
	v.rememberPlace()
	return nil
}

func (v *Vault) use(keys *keystore.Keys) {
	blocks := crypt.NewBlocks(keys.Ring, crypt.IndexBlock)
	v.keys, v.ledger = keys, &ledger.Ledger{Backend: v.store, Limiter: v.limiter, Ring: keys.Ring, Blocks: blocks}
	v.cache = v.cacheIn(v.opt.CacheDir)
}

func (v *Vault) cacheIn(dir string) *cache.Cache {
	return cache.New(dir, v.ID(), v.keys.Ring, v.ledger.Blocks, func(err error) {
		v.opt.warnf("the cache cannot be written, so the next run will be slower: %w", err)
	})
}

// ID is the vault's random id, which its copies share.
func (v *Vault) ID() string { return v.keys.File.Vault }

// Layout is Files or Packs.
func (v *Vault) Layout() string { return v.keys.File.Layout }

// Created reports whether the call that returned v made the vault.
func (v *Vault) Created() bool { return v.created }

// Traffic counts from the moment that the vault was opened.
func (v *Vault) Traffic() Traffic { return v.store.traffic() }

// KeyFault is nil unless the key file is missing or damaged and its spare stood in for it.
// The vault can then be read, but not written to before Recover.
func (v *Vault) KeyFault() error {
	if v.keys.Fault == nil {
		return nil
	}
	return v.toRecover(hint.Errorf(ErrDamaged, "%w; its spare copy was used", v.keys.Fault))
}

func (v *Vault) toRecover(err error) error {
	return hint.With(err, "run: quire recover %s", v.opt.argument())
}

// mayChange checks what even a job that mends the keys needs.
func (v *Vault) mayChange(need backend.Access) error {
	if features := v.keys.File.Requires; len(features) > 0 {
		return fmt.Errorf("%w: this version can only read %s, which requires %s", errors.ErrUnsupported, v.opt.name(), strings.Join(features, ", "))
	}
	return v.store.allows(need)
}

func (v *Vault) mayWrite(ctx context.Context, need backend.Access) error {
	if err := v.mayChange(need); err != nil {
		return err
	}
	if err := v.KeyFault(); err != nil {
		return err
	}
	contested, err := v.keys.Contested(ctx, v.store)
	if contested {
		return v.toRecover(fmt.Errorf("two changes to the keys of %s have crossed, and the later one is unfinished", v.opt.name()))
	}
	return err
}

// ownDirs are the directories that no backup takes and no restore deletes.
func (v *Vault) ownDirs() (dirs []string) {
	for _, dir := range []string{v.store.dir(), v.opt.CacheDir} {
		if dir != "" {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}
