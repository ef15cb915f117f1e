package prune

import (
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

type leftoverKey struct {
	name       string
	modified   int64
	unfinished bool
}

func keyOf(l backend.Leftover) leftoverKey {
	return leftoverKey{l.Name, l.Modified.UnixNano(), l.Unfinished}
}

// sweep removes what dead runs left, and hidden versions of objects that are no longer used.
// It looks, then lists the leases, and removes only what it saw before that: no clock is needed.
func (p *round) sweep(ctx context.Context) error {
	seen := map[leftoverKey]backend.Leftover{}
	err := p.Store.Sweep(ctx, "", func(l backend.Leftover) bool {
		if _, record := keystore.ParseRecord(l.Name); !l.Unfinished && (record || l.Name == keystore.Name) {
			p.sawOldKeys = true
		} else if session.IsOurs(l.Name) || l.Unfinished && !strings.Contains(l.Name, "/"+session.OwnPrefix) {
			seen[keyOf(l)] = l
		}
		return false
	})
	if errors.Is(err, backend.ErrDenied) {
		p.Opt.Warnf("unfinished uploads and hidden versions were not looked for: %w", err)
		return nil
	}
	if err != nil || len(seen) == 0 {
		return err
	}
	if err := p.keepUseful(ctx, seen); err != nil || len(seen) == 0 {
		return err
	}
	if !p.dryRun {
		err = p.Store.Sweep(ctx, "", func(l backend.Leftover) bool { _, drop := seen[keyOf(l)]; return drop })
	}
	var refused map[string]error
	if partial, ok := errors.AsType[*backend.DeleteError](err); ok {
		refused, err = partial.Failed, nil
	}
	for _, l := range seen {
		if why := refused[l.Name]; session.IsLock(why) {
			p.result.ObjectsLocked++
			p.result.BytesLocked += l.Size
		} else if why != nil {
			err = refusal(len(refused), why)
		} else {
			p.result.Leftovers++
			p.result.BytesFreed += l.Size
		}
	}
	return err
}

// keepUseful takes out of seen the uploads that may be running, and the old versions of
// objects in use: if someone has overwritten or hidden one, that version is the good one.
func (p *round) keepUseful(ctx context.Context, seen map[leftoverKey]backend.Leftover) error {
	now, err := p.Ledger.Read(ctx)
	if err != nil {
		return err
	}
	live, err := p.liveLeases(ctx, now)
	if err != nil {
		return err
	}
	versions, settled := map[string]bool{}, len(live) == 0
	for _, row := range now.Current() {
		settled = settled && p.marks.revisions[row.ID]
	}
	for _, l := range seen {
		if !l.Unfinished && files.IsObject(l.Name) {
			versions[l.Name] = true
		}
	}
	useful, err := p.ListPacks(ctx)
	if err != nil {
		return err
	}
	if len(versions) > 0 {
		needed, err := p.marks.collector.Needed(ctx, versions)
		if err != nil {
			return err
		}
		maps.Copy(useful, needed)
	}
	cover := map[string]bool{}
	for _, prefix := range []string{parity.Prefix, parity.SparePrefix} {
		if p.Parity() == 0 {
			break
		}
		for o, err := range p.Store.List(ctx, prefix) {
			if cover[o.Name] = true; err != nil {
				return err
			}
		}
	}
	settled = settled && p.marks.index.Whole() && p.marks.collector.Whole()
	maps.DeleteFunc(seen, func(_ leftoverKey, l backend.Leftover) bool {
		switch {
		case l.Unfinished:
			return ledger.MayBeTheirs(live, l.Object)
		case p.clearance.Spares(l):
			return true
		case strings.HasPrefix(l.Name, ledger.Prefix):
			return ledger.Phase(l.Name) >= 0 && !p.clearance.SetAside(l.Name)
		}
		return !settled || useful[l.Name] || cover[l.Name]
	})
	return nil
}
