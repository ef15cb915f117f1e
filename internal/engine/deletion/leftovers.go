package deletion

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

type leftoverKey struct {
	name           string
	size, modified int64
	unfinished     bool
}

func keyOf(l backend.Leftover) leftoverKey {
	return leftoverKey{l.Name, l.Size, l.Modified.UnixNano(), l.Unfinished}
}

// Estimate checks a prune's plan, and returns what Apply would free if some revisions were forgotten first. It writes nothing.
func Estimate(ctx context.Context, w *session.View, unused *Unused, forgotten []*ledger.Row) (_ Result, err error) {
	var clearance *tamper.Clearance
	if len(forgotten) == 0 {
		clearance, err = check(ctx, w, Plan{Unused: unused})
	} else { // The plan to forget them has been checked, or a person accepts their loss.
		err = checkAccountedFor(ctx, w, unused.Marks, forgotten)
	}
	if err != nil {
		return Result{}, err
	}
	p := &pruning{applying: &applying{view: w, clearance: clearance}, Unused: *unused}
	p.spareForUndo()
	p.countKept()
	if p.UnknownPacks, err = unknownPacks(ctx, w, p.Marks); err != nil {
		return Result{}, err
	}
	p.ObjectsDeleted, p.BytesFreed = p.Postponed.Objects+int64(len(p.Waste)), p.Postponed.Bytes
	for _, o := range p.Waste {
		if p.BytesFreed += o.Size - o.Keep; o.Keep > 0 {
			p.PacksRewritten++
			p.BytesDownloaded += o.Download
		}
	}
	dead, _, err := p.deadLeftovers(ctx, false)
	for _, l := range dead {
		p.Leftovers, p.BytesFreed = p.Leftovers+1, p.BytesFreed+l.Size
	}
	return p.Result, err
}

// sweep removes what dead runs left, and hidden versions of objects that are no longer used.
func (p *pruning) sweep(ctx context.Context) (sawOldKeys bool, err error) {
	dead, sawOldKeys, err := p.deadLeftovers(ctx, true)
	if err != nil || len(dead) == 0 {
		return sawOldKeys, err
	}
	err = p.removeLeftovers(ctx, "", func(l backend.Leftover) bool { _, drop := dead[keyOf(l)]; return drop })
	var refused map[string]error
	if partial, ok := errors.AsType[*backend.DeleteError](err); ok {
		refused, err = partial.Failed, nil
	}
	for _, l := range dead {
		if why := refused[l.Name]; errors.Is(why, backend.ErrLocked) {
			p.ObjectsLocked++
			p.BytesLocked += l.Size
		} else if why != nil {
			err = refusal(len(refused), why)
		} else {
			p.Leftovers++
			p.BytesFreed += l.Size
		}
	}
	return sawOldKeys, err
}

// deadLeftovers looks, then lists the leases, and returns only what it saw before that.
func (p *pruning) deadLeftovers(ctx context.Context, mayWrite bool) (seen map[leftoverKey]backend.Leftover, sawOldKeys bool, err error) {
	w, seen := p.view, map[leftoverKey]backend.Leftover{}
	err = w.Store.Sweep(ctx, "", func(l backend.Leftover) bool {
		if kind := object.KindOf(l.Name); !l.Unfinished && (kind == object.KeyRecord || kind == object.KeyFile) {
			sawOldKeys = true
		} else if object.IsOurs(l.Name) || l.Unfinished && !strings.Contains(l.Name, "/"+object.OwnPrefix) {
			seen[keyOf(l)] = l
		}
		return false
	})
	if errors.Is(err, backend.ErrDenied) {
		w.Report.Warnf("unfinished uploads and hidden versions were not looked for: %w", err)
		return nil, false, nil
	}
	if err != nil || len(seen) == 0 {
		return nil, sawOldKeys, err
	}
	now, err := w.Ledger.Read(ctx)
	if err != nil {
		return nil, false, err
	}
	live, err := LiveLeases(ctx, w, now, mayWrite)
	if err != nil {
		return nil, false, err
	}
	useful, err := p.usefulVersions(ctx, seen, len(live) == 0 && p.Marks.HasAll(now))
	running := p.runningUploads(ctx, now, live, mayWrite)
	maps.DeleteFunc(seen, func(_ leftoverKey, l backend.Leftover) bool {
		return err != nil || l.Unfinished && running(l) || !l.Unfinished && useful(l)
	})
	return seen, sawOldKeys, err
}

// runningUploads returns the test for an unfinished upload that some job may still complete. One that is made under a lease
// is dead with that. Any other, such as a lease itself or the key file, is given as long as a lease lasts.
func (p *pruning) runningUploads(ctx context.Context, s *ledger.State, live map[string]*ledger.LeaseInfo, mayWrite bool) func(backend.Leftover) bool {
	// Another prune rewrites packs under its condemnation, which this one may have lifted.
	otherPrune := slices.ContainsFunc(p.Earlier, func(c *ledger.Condemnation) bool { return c.Leases == nil }) ||
		len(s.Names(object.Condemnation)) > len(s.Names(object.Wait))
	now := sync.OnceValue(func() time.Time {
		if !mayWrite {
			return time.Now()
		}
		now, _ := p.view.Ledger.Now(ctx) // Without the store's clock, every upload is young.
		return now
	})
	return func(l backend.Leftover) bool {
		leased := object.Parse(l.Name).Kind.Rules().Leased && !otherPrune
		return ledger.MayBeTheirs(live, l.Object) || !leased && now().Sub(l.Modified) <= ledger.LeaseLife
	}
}

// usefulVersions returns the test for an older version that must stay. If someone has overwritten or hidden an object
// that is in use, that version is the good one. Quiet says that no job is running, and that all revisions are marked.
func (p *pruning) usefulVersions(ctx context.Context, seen map[leftoverKey]backend.Leftover, quiet bool) (func(backend.Leftover) bool, error) {
	files, prefixes := map[string]bool{}, []string{object.IndexPrefix, object.ContentPrefix}
	for _, l := range seen {
		if !l.Unfinished && object.KindOf(l.Name) == object.File {
			files[l.Name] = true
		}
	}
	inUse, err := p.Marks.Needed(ctx, files, nil)
	if err != nil {
		return nil, err
	}
	if p.view.Store.HasParity() {
		prefixes = append(prefixes, object.ParityPrefix, object.SparePrefix)
	}
	listing, err := objectio.List(ctx, p.view.Store, prefixes...)
	for _, o := range listing {
		if inUse[o.Name] = true; object.KindOf(o.Name) == object.ContentPack {
			inUse[object.TableOf(o.Name)] = true
		}
	}
	hidden := map[string]bool{}
	for _, l := range seen {
		if !l.Unfinished && !inUse[l.Name] && !p.clearance.Keeps(l) {
			hidden[l.Name] = true
		}
	}
	if err == nil && quiet {
		err = p.Marks.ReadDoubtful(ctx, hidden)
	}
	settled := quiet && p.Marks.Whole() && !p.clearance.KeepsAll()
	return func(l backend.Leftover) bool {
		switch kind := object.KindOf(l.Name); {
		case p.clearance.Keeps(l), kind == object.Condemnation && !p.clearedBlindly:
			return true
		case kind.InLog():
			return kind.Rules().Lasting && !p.clearance.SetAside(l.Name)
		}
		return !settled || inUse[l.Name]
	}, err
}
