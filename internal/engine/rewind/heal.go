package rewind

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// heal puts right the contents of that time from the later parity, which the recovery has hidden. Anyone can write
// parity, so an object is stored only once the revisions have authenticated it. Damage is what it found and could not put right.
func (p *plan) heal(ctx context.Context, past *history.Past, v *session.Vault) (damage, err error) {
	doubtful, err := findDoubtful(ctx, past, v)
	if err != nil || len(doubtful) == 0 && !v.Store.HasParity() {
		return nil, err
	}
	_, damaged, err := verify.Whole(ctx, v.Parts, doubtful.Has)
	maps.DeleteFunc(damaged, func(name string, _ error) bool { return !object.KindOf(name).IsContents() })
	if err != nil || len(damaged) == 0 {
		return nil, err
	}
	healed := overlay{v.Store.Plain(), parity.NewHealer(past.WithLaterParity()), damaged}
	if err := addLostPacks(ctx, past, v, healed); err != nil {
		return nil, err
	}
	parts := v.On(healed)
	parts.Store.SetParity(parity.Shape{}, false, nil) // What is authenticated must be what is stored.
	whole, left, err := verify.Whole(ctx, parts, healed.covers)
	if err != nil {
		return nil, err
	}
	if err := p.putBack(ctx, v, healed.over, slices.DeleteFunc(slices.Collect(maps.Keys(damaged)), func(name string) bool { return left[name] != nil })); err != nil {
		return nil, err
	}
	// What is missing is left to the last check, and what the parity of that time covers to a repair.
	maps.DeleteFunc(left, func(name string, _ error) bool {
		return !doubtful.Has(name) || damaged[name] == nil || errors.Is(damaged[name], objectio.ErrMissing)
	})
	if len(left) == 0 || !slices.Contains(slices.Collect(maps.Values(whole)), false) {
		return nil, nil
	}
	first := slices.Min(slices.Collect(maps.Keys(left)))
	return v.Report.With(hint.Errorf(report.ErrDamaged, "the state of that time is damaged in %s, the first of them %s: %v",
		human.Count(len(left), "object"), first, damaged[first]), report.Repair), nil
}

// addLostPacks adds to healed the packs that are lost with all their versions, and that a revision needs.
// No revision names a pack into which a prune has moved its pieces, so only the parity knows of that one.
func addLostPacks(ctx context.Context, past *history.Past, v *session.Vault, healed overlay) error {
	lost, candidates := map[string]bool{}, overlay{healed.Backend, healed.over, map[string]error{}}
	for o, err := range healed.over.List(ctx, object.ContentPrefix) {
		if err != nil {
			return err
		}
		if past.Own[o.Name] == nil {
			lost[o.Name], candidates.names[o.Name] = true, objectio.ErrMissing
		}
	}
	if len(lost) == 0 {
		return nil
	}
	w, err := session.NewView(ctx, v.On(candidates), true)
	if err != nil {
		return err
	}
	defer w.Close()
	uses, err := usage.Of(ctx, w, w.State.Current())
	if err != nil {
		return err
	}
	needed, err := uses.Needed(ctx, lost, nil)
	for name := range needed {
		if lost[name] {
			healed.names[name] = objectio.ErrMissing
		}
	}
	return err
}

// findDoubtful returns the contents that are worth reading: those that have lost their parity,
// and the chapter objects that were not current at that time, which may be junk under a needed name.
func findDoubtful(ctx context.Context, past *history.Past, v *session.Vault) (ledger.Keys, error) {
	standIns, err := past.StandIns(ctx)
	if err != nil {
		return nil, err
	}
	var uncovered ledger.Keys
	if v.Store.HasParity() {
		if uncovered, err = v.Store.Keeper().Uncovered(ctx); err != nil {
			return nil, err
		}
	}
	doubtful := ledger.Keys{}
	for o, err := range v.Store.List(ctx, "") {
		if err != nil {
			return nil, err
		}
		if (uncovered.Has(o.Name) || standIns[o.Name] && object.KindOf(o.Name) == object.File) && !bucket.IsArchiveClass(o.Class) {
			doubtful[ledger.KeyOf(o.Name)] = true
		}
	}
	return doubtful, nil
}

// putBack stores some objects under their own names, as from has them.
func (p *plan) putBack(ctx context.Context, v *session.Vault, from backend.Backend, names []string) error {
	if len(names) == 0 {
		return nil
	}
	lease, err := v.NewLedger().TakeLease(ctx) // It keeps a prune off the unfinished uploads.
	if err != nil {
		return err
	}
	defer lease.Release(ctx)
	for _, name := range names {
		h, err := bucket.Named(name, p.bucket.Versions(ctx, name))
		if err != nil {
			return err
		}
		if len(h) > 0 {
			p.covered[name] = h[0].ID
		}
		for o, err := range from.List(ctx, name) {
			if err == nil && o.Name == name {
				uploads := objectio.NewUploader(ctx, v.Store.Plain(), v.Limiter)
				err = uploads.Copy(from, o, backend.PutOptions{Durable: true}, nil)
				err = cmp.Or(err, uploads.Wait())
			}
			if err != nil {
				return fmt.Errorf("putting back %s: %w", name, err)
			}
		}
	}
	return v.Store.Flush(ctx)
}

// overlay shows a vault, for reading, with some of its objects taken from another.
type overlay struct {
	backend.Backend
	over  backend.Backend
	names map[string]error
}

func (o overlay) covers(name string) bool { return o.names[name] != nil }

func (o overlay) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if o.covers(name) {
		return o.over.Get(ctx, name, offset, length)
	}
	return o.Backend.Get(ctx, name, offset, length)
}

func (o overlay) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		for i, b := range []backend.Backend{o.Backend, o.over} {
			for found, err := range b.List(ctx, prefix) {
				if (err != nil || o.covers(found.Name) == (i == 1)) && !yield(found, err) || err != nil {
					return
				}
			}
		}
	}
}
