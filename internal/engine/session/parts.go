package session

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/memory"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/parity"
	"github.com/quire-backup/quire/internal/vault/store"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

// Parts is what a job is handed. Keys and Cache are nil for one that has no keys.
type Parts struct {
	Store   *store.Store
	Keys    *keystore.Keys
	Cache   *cache.Cache
	Memory  *memory.Memory
	Report  *report.Reporter
	Limiter *inflight.Limiter
	Tuning  tuning.Values
}

// NewParts returns those of a job without keys.
func NewParts(ctx context.Context, b backend.Backend, stateDir string, opt report.Options) Parts {
	r, values := report.New(opt), tuning.From(ctx)
	return Parts{Store: store.New(b), Memory: memory.New(stateDir, r, values.Now), Report: r, Limiter: inflight.NewLimiter(), Tuning: values}
}

func (p *Parts) use(keys *keystore.Keys, cacheDir string) {
	r := p.Report
	p.Keys, p.Cache = keys, cache.New(cacheDir, keys.ID(), keys.Ring, crypt.NewBlocks(keys.Ring, crypt.IndexBlock), func(err error) {
		r.Warnf("the cache cannot be written, so the next run will be slower: %w", err)
	})
	p.Store.SetParity(parity.Shape{Percent: keys.Parity(), PackSize: p.Tuning.PackSize}, keys.File.Layout == keystore.Packs, p.Cache.TempDir)
}

// On returns the parts for another showing of the same vault's objects: a copy, an earlier time, or the vault as its parity has it.
// They have no cache and no memory, to which that could look like a rollback, and they tell the caller nothing.
func (p Parts) On(b backend.Backend) Parts {
	quiet := p.Report.Quiet()
	other := Parts{Store: store.New(b), Memory: memory.New("", quiet, p.Tuning.Now), Report: quiet, Limiter: p.Limiter, Tuning: p.Tuning}
	other.use(p.Keys, "")
	other.Cache = p.Cache.Empty()
	return other
}

// AsHealed returns the parts for the vault as its parity shows it, which has no more to give. It tells healed of each object that differs.
func (p Parts) AsHealed(healed func(name string)) Parts {
	other := p.On(p.Store.Healed(healed))
	other.Store.SetParity(parity.Shape{}, false, nil)
	return other
}

// NewLedger returns the log as it is stored, with nothing healed. A job that judges the vault takes its view's.
func (p Parts) NewLedger() *ledger.Ledger {
	return ledger.New(p.Store, p.Limiter, p.Keys.File, p.Keys.Ring)
}

// KeyStore is the store as whatever lists key records must see it.
func (p Parts) KeyStore() backend.Backend { return keystore.Genuine(p.Store, p.Keys.File) }

// NeedFull fails under a write-only key. Deed completes "it cannot".
func (p Parts) NeedFull(deed string) error {
	if !p.Keys.Ring.WriteOnly() {
		return nil
	}
	return keystore.NeedsFull(p.Keys.Slot, deed)
}

// ToRecover adds to err the remedy for a vault that has lost its key file or its log.
func (p Parts) ToRecover(err error) error {
	if p.Store.HasParity() {
		return p.Report.With(err, report.Repair)
	}
	if _, versioned := backend.As[bucket.Versioned](p.Store); versioned {
		return p.Report.With(err, report.RecoverUnlessOffered)
	}
	return p.Report.With(err, report.Recover)
}

// LostLedger is the error for a log that lacks its first marker.
func (p Parts) LostLedger() error {
	return p.ToRecover(hint.Errorf(report.ErrDamaged, "%s has lost its list of revisions", p.Report.Name()))
}

// CheckRekeyed is for a job that has met something it cannot read. That is no damage if
// it was sealed with keys that are newer than the job's.
func (p Parts) CheckRekeyed(ctx context.Context) error {
	keys, err := keystore.TakeSurvey(ctx, p.KeyStore())
	switch now := keys.Spare; {
	case now == nil || now.File.Serial <= p.Keys.File.Serial:
	case !now.File.SealedBy(p.Keys.Ring):
		return hint.With(fmt.Errorf("%s was rekeyed after it was opened", p.Report.Name()), "run this again")
	case !slices.Equal(authors(now.File), authors(p.Keys.File)):
		return hint.With(fmt.Errorf("the write-only keys of %s were changed after it was opened", p.Report.Name()), "run this again")
	}
	return err
}

// CheckGivenParity fails if parity has been turned on since the vault was opened. The job would know nothing of its groups.
func (p Parts) CheckGivenParity(ctx context.Context) error {
	if p.Store.HasParity() {
		return nil
	}
	keys, err := keystore.TakeSurvey(ctx, p.KeyStore())
	if now := keys.Spare; now != nil && now.File.Serial > p.Keys.File.Serial && parity.Percent(now.File.Requires) > 0 {
		return hint.With(fmt.Errorf("%s was given parity after it was opened", p.Report.Name()), "run this again")
	}
	return err
}

// authors lists who may sign in a vault.
func authors(file *crypt.KeyFile) (all []uint32) {
	if !file.Signed() {
		return nil
	}
	for _, name := range file.Slots() {
		all = append(all, file.Author(name))
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// OwnEntry describes something that never was on a disk: it is this user's, and private.
func OwnEntry(path string, kind manifest.Kind, now time.Time) manifest.Entry {
	e := manifest.Entry{Path: path, Kind: kind, Mode: 0o600, Mtime: manifest.TimeOf(now), UID: uint32(max(os.Getuid(), 0)), GID: uint32(max(os.Getgid(), 0))}
	if kind == manifest.Directory {
		e.Mode = 0o700
	}
	return e
}
