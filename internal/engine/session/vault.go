// Package session is what every job starts from: an open vault, one listing of its log, a lease,
// and the means to find a revision or a path in them and to report trouble.
package session

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/parity"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

// OwnEntry describes something that never was on a disk: it is this user's, and private.
func (v *Vault) OwnEntry(path string, kind manifest.Kind) manifest.Entry {
	e := manifest.Entry{
		Path: path, Kind: kind, Mode: 0o600, Mtime: manifest.TimeOf(v.Tuning.Now()),
		UID: uint32(max(os.Getuid(), 0)), GID: uint32(max(os.Getgid(), 0)),
	}
	if kind == manifest.Directory {
		e.Mode = 0o700
	}
	return e
}

// Vault is an unlocked vault. It holds nothing that needs closing; its backend stays the
// caller's. Jobs may run at once, except those that change keys, which must run alone.
type Vault struct {
	Opt     *Settings
	Store   *Store
	Limiter *inflight.Limiter
	Tuning  tuning.Values
	created bool
	// KnownSerial is the newest key file that this machine had seen before it read this one.
	KnownSerial uint64
	// strangeKeys says why the key file is not one that this machine expected, or is "".
	strangeKeys string
	forgetful   *sync.Once
	// healed is set on a vault that is read through its parity.
	healed bool

	Keys   *keystore.Keys
	Ledger *ledger.Ledger
	Cache  *cache.Cache
}

func New(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	if opt.Layout != "" && opt.Layout != Files && opt.Layout != Packs {
		return nil, hint.Errorf(ErrInvalid, "the layout is %s or %s, not %q", Files, Packs, opt.Layout)
	}
	if err := CheckParity(opt.Parity); err != nil {
		return nil, err
	}
	v := &Vault{
		Opt: &Settings{Options: opt}, Store: &Store{Backend: b}, Limiter: inflight.NewLimiter(), Tuning: tuning.From(ctx), forgetful: new(sync.Once),
	}
	return v, v.Store.Allows(backend.Read)
}

// Open unlocks the vault on b. It writes nothing there.
func Open(ctx context.Context, b backend.Backend, opt Options) (*Vault, error) {
	v, err := New(ctx, b, opt)
	if err == nil {
		err = v.open(ctx)
	}
	if errors.Is(err, keystore.ErrAbsent) {
		err = v.ExplainAbsence(ctx)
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
	place, _ := v.PlaceMemory().Load() // The first job reports a failure.
	for attempt := range OvertakenAttempts {
		stored, failure := keystore.Read(ctx, v.Store, keystore.Name)
		if failure != nil || attempt > 0 && bytes.Equal(stored.Text, last) {
			return keys, cmp.Or(failure, err)
		}
		if last = stored.Text; stored.File != nil {
			known, _ := v.MemoryOf(stored.File.Vault).Load()
			v.KnownSerial = known.Serial
			stored.File.Prefer(known.Slot)
		}
		keys, err = keystore.Open(ctx, v.Store, stored, place.Owners[place.ID], func(file *crypt.KeyFile) (string, error) { return v.Opt.GetPassphrase(file.Vault) })
		if err == nil && keys.Fault == nil || err != nil && !errors.Is(err, ErrDamaged) {
			break
		}
	}
	if err == nil {
		v.strangeKeys = strangeness(place, keys.File)
	}
	return keys, err
}

func (v *Vault) open(ctx context.Context) error {
	keys, err := v.unlock(ctx)
	if errors.Is(err, ErrDamaged) {
		return hint.With(err, "put back an exported copy with: quire key import %s", v.Opt.Argument())
	}
	if err != nil {
		return err
	}
	switch layout := keys.File.Layout; {
	case layout != Files && layout != Packs:
		return fmt.Errorf("%w: the vault has the layout %q, which this version does not know", errors.ErrUnsupported, layout)
	case v.Opt.Layout != "" && v.Opt.Layout != layout:
		return hint.With(fmt.Errorf("%s has the %s layout, not %s", v.Opt.Name(), layout, v.Opt.Layout), "a vault keeps the layout that it was created with")
	}
	v.Use(keys)
	v.RememberPlace()
	v.rememberSlot()
	return nil
}

func (v *Vault) Use(keys *keystore.Keys) {
	v.Keys, v.Ledger = keys, v.LedgerOf(keys.File, keys.Ring)
	v.Cache = v.CacheIn(v.Opt.CacheDir)
	v.setGuard()
}

// LedgerOf returns the ledger as the holder of ring from file reads and writes it.
func (v *Vault) LedgerOf(file *crypt.KeyFile, ring *crypt.Keyring) *ledger.Ledger {
	return (&ledger.Ledger{Backend: v.Store, Limiter: v.Limiter, Ring: ring, Blocks: crypt.NewBlocks(ring, crypt.IndexBlock)}).Prove(file)
}

func (v *Vault) CacheIn(dir string) *cache.Cache {
	return cache.New(dir, v.ID(), v.Keys.Ring, v.Ledger.Blocks, func(err error) {
		v.Opt.Warnf("the cache cannot be written, so the next run will be slower: %w", err)
	})
}

// ID is the vault's random id, which its copies share.
func (v *Vault) ID() string { return v.Keys.File.Vault }

// Layout is Files or Packs.
func (v *Vault) Layout() string { return v.Keys.File.Layout }

// Created reports whether the call that returned v made the vault.
func (v *Vault) Created() bool { return v.created }

// Traffic counts from the moment that the vault was opened.
func (v *Vault) Traffic() Traffic { return v.Store.traffic() }

// KeyFault is nil unless the key file is missing or damaged and its spare stood in for it.
// The vault can then be read, but not written to before Recover.
func (v *Vault) KeyFault() error {
	if v.Keys.Fault == nil {
		return nil
	}
	return v.ToRecover(hint.Errorf(ErrDamaged, "%w; its spare copy was used", v.Keys.Fault))
}

func (v *Vault) ToRecover(err error) error {
	if v.Keys != nil && v.Parity() > 0 && !v.healed {
		return hint.With(err, "run: quire repair %s", v.Opt.Argument())
	}
	if _, versioned := backend.As[bucket.Versioned](v.Store); versioned {
		return hint.With(err, "unless you are offered an earlier state of the bucket, run: quire recover %s", v.Opt.Argument())
	}
	return hint.With(err, "run: quire recover %s", v.Opt.Argument())
}

// UnknownFeatures returns what a vault requires of a writer, and this version lacks.
func UnknownFeatures(file *crypt.KeyFile) []string {
	return slices.DeleteFunc(parity.Requiring(file.Requires, 0), func(feature string) bool { return feature == crypt.WriteOnly })
}

// MayChange checks what even a job that mends the keys needs.
func (v *Vault) MayChange(need backend.Access) error {
	if features := UnknownFeatures(v.Keys.File); len(features) > 0 {
		return fmt.Errorf("%w: this version can only read %s, which requires %s", errors.ErrUnsupported, v.Opt.Name(), strings.Join(features, ", "))
	}
	return v.Store.Allows(need)
}

func (v *Vault) mayWrite(ctx context.Context, need backend.Access) error {
	if err := v.MayChange(need); err != nil {
		return err
	}
	if err := v.KeyFault(); err != nil {
		return err
	}
	contested, err := v.Keys.Contested(ctx, v.Store)
	if contested {
		return v.ToRecover(fmt.Errorf("two changes to the keys of %s have crossed, and the later one is unfinished", v.Opt.Name()))
	}
	return err
}

// OwnDirs are the directories that no backup takes and no restore deletes.
func (v *Vault) OwnDirs() (dirs []string) {
	for _, dir := range []string{v.Store.dir(), v.Opt.CacheDir} {
		if dir != "" {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}
