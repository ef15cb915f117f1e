package deletion

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

const (
	// rewriteBatch is how much is copied before the packs that it came from are deleted.
	rewriteBatch = 1 << 30
	deleteBatch  = 10_000
)

// removal deletes what has been condemned, and first copies out of packs what is still in use.
type removal struct {
	*pruning
	deletable func(name string) bool
	meter     *report.Meter
	// left has the objects of the plan that are still there, and needed those of them
	// that hold the only sound copy of something in use.
	left, needed map[string]bool
	// supporting has those that stay because the parity of others rests on them, and could not be made anew.
	supporting map[string]bool
	damage     []error
	full       error
}

func (p *pruning) newRemoval() *removal {
	r := &removal{pruning: p, deletable: p.deletable(), left: map[string]bool{}}
	for _, o := range p.Waste {
		r.left[o.Name] = true
	}
	return r
}

func (r *removal) run(ctx context.Context) error {
	var stop func()
	r.meter, stop = r.view.Report.Watch()
	defer stop()
	r.meter.TotalFiles.Store(int64(len(r.Waste)))
	// What needs no copying goes first, which makes room for the rest.
	if err := r.deleteUnneeded(ctx, false); err != nil {
		return err
	}
	partial := r.pick(r.awaitsRewrite)
	var download int64
	for _, o := range partial {
		download += o.Download
	}
	if r.meter.TotalBytes.Store(download); len(partial) > 0 && r.Repacking != nil {
		r.Repacking(int64(len(partial)), download)
	}
	for limit := int64(rewriteBatch); len(partial) > 0 && r.full == nil; {
		n, size := 1, partial[0].Keep
		for ; n < len(partial) && size+partial[n].Keep <= limit; n++ {
			size += partial[n].Keep
		}
		switch err := r.view.Store.WithRoom(ctx, func() error { return r.rewrite(ctx, partial[:n]) }); {
		case errors.Is(err, backend.ErrFull) && n > 1:
			limit = size / 2
		case errors.Is(err, backend.ErrFull):
			r.full = err
		case err != nil:
			return err
		default:
			partial = partial[n:]
		}
		if err := r.deleteUnneeded(ctx, len(partial) == 0 || r.full != nil); err != nil {
			return err
		}
	}
	r.account()
	return nil
}

// pick returns a part of the plan, which is too large to copy.
func (r *removal) pick(wanted func(packfile.Waste) bool) (picked []*packfile.Waste) {
	for i, o := range r.Waste {
		if wanted(o) {
			picked = append(picked, &r.Waste[i])
		}
	}
	return picked
}

func (r *removal) awaitsRewrite(o packfile.Waste) bool {
	return r.needed[o.Name] && object.KindOf(o.Name).IsPack()
}

func (r *removal) rewrite(ctx context.Context, batch []*packfile.Waste) error {
	before := r.view.Store.Traffic().BytesUploaded
	defer func() { r.BytesFreed -= r.view.Store.Traffic().BytesUploaded - before }()
	for _, space := range r.Marks.Spaces() {
		damage, err := space.Rewrite(ctx, namesOf(batch))
		if r.damage = append(r.damage, damage...); err != nil {
			return err
		}
	}
	if err := r.view.Seal(ctx, r.condemned); err != nil {
		return err
	}
	for _, o := range batch {
		r.PacksRewritten++
		r.BytesDownloaded += o.Download
		r.meter.Bytes.Add(o.Download)
	}
	return r.view.Store.Flush(ctx)
}

func namesOf(objects []*packfile.Waste) (names []string) {
	for _, o := range objects {
		names = append(names, o.Name)
	}
	return names
}

// deleteUnneeded deletes what no running job can adopt, and of which nothing in use is the only copy. Unless last is set, more packs will be rewritten.
func (r *removal) deleteUnneeded(ctx context.Context, last bool) (err error) {
	if r.needed = nil; len(r.left) == 0 {
		return nil
	}
	if r.needed, err = r.Marks.Needed(ctx, r.left, r.clearance.Unchanged); err != nil {
		return err
	}
	going := r.pick(func(o packfile.Waste) bool {
		return r.left[o.Name] && !r.needed[o.Name] && r.Refused[o.Name] == nil && r.deletable(o.Name)
	})
	if going, err = r.spareStandIns(ctx, going); err != nil {
		return err
	}
	if going, err = r.leaveGroups(ctx, going, last || !slices.ContainsFunc(r.Waste, r.awaitsRewrite)); err != nil {
		return err
	}
	for batch := range slices.Chunk(going, deleteBatch) {
		refused, err := r.remove(ctx, namesOf(batch))
		if err != nil {
			return err
		}
		for _, o := range batch {
			if r.meter.Files.Add(1); refused[o.Name] == nil {
				delete(r.left, o.Name)
				r.ObjectsDeleted++
				r.BytesFreed += o.Size
			}
		}
	}
	return nil
}

func (r *removal) account() {
	for _, o := range r.Waste {
		switch {
		case errors.Is(r.Refused[o.Name], backend.ErrLocked):
			r.ObjectsLocked++
			r.BytesLocked += o.Size
		case r.left[o.Name] && !r.needed[o.Name] && !r.supporting[o.Name] && r.Refused[o.Name] == nil:
			r.BytesWaiting += o.Size
		}
	}
	r.BytesFreed = max(r.BytesFreed, 0)
}

// outcome is what went wrong without stopping the prune.
func (r *removal) outcome() error {
	if len(r.damage) > 0 {
		return r.view.Report.With(fmt.Errorf("%s could not be moved, and stayed: %w", human.Count(len(r.damage), "block"), r.damage[0]), report.RecordDamage)
	}
	denied := r.pick(func(o packfile.Waste) bool {
		return r.Refused[o.Name] != nil && !errors.Is(r.Refused[o.Name], backend.ErrLocked)
	})
	if len(denied) > 0 {
		return refusal(len(denied), r.Refused[denied[0].Name])
	}
	// With no room to merge packs, they are as good as they were.
	if stuck := r.pick(func(o packfile.Waste) bool { return r.needed[o.Name] && !o.Optional }); r.full != nil && len(stuck) > 0 {
		return r.noRoom(fmt.Errorf("there is no room to rewrite a pack that is partly in use: %w", r.full), stuck[0].Keep)
	}
	return nil
}

// noRoom adds to err how much to free: what must be copied, and the parity that is written before the old can go.
func (p *pruning) noRoom(err error, copied int64) error {
	const mib = 1 << 20
	room := fmt.Sprintf("%d MiB", (copied+p.view.Store.Keeper().Room()+mib-1)/mib)
	if p.view.Store.HasParity() {
		return p.view.Report.With(err, report.FreeRoomOrDropParity, room)
	}
	return p.view.Report.With(err, report.FreeRoom, room)
}
