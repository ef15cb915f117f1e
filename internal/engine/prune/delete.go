package prune

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

const (
	// rewriteBatch is how much is copied before the packs that it came from are deleted.
	rewriteBatch = 1 << 30
	deleteBatch  = 10_000
)

// deletion carries out a prune's plan.
type deletion struct {
	*round
	ripe  func(name string) bool
	meter *session.Meter
	// left has the objects of the plan that are still there, and needed those of them
	// that hold the only sound copy of something in use.
	left, needed map[string]bool
	refused      map[string]error
	damage       []error
	full         error
}

func (p *round) newDeletion() *deletion {
	d := &deletion{round: p, ripe: p.ripe(), left: map[string]bool{}, refused: map[string]error{}}
	for _, object := range p.plan {
		d.left[object.Name] = true
	}
	return d
}

func (d *deletion) run(ctx context.Context) error {
	var stop func()
	d.meter, stop = d.Opt.Watch()
	defer stop()
	d.meter.TotalFiles.Store(int64(len(d.plan)))
	// What needs no copying goes first, which makes room for the rest.
	if err := d.release(ctx, false); err != nil {
		return err
	}
	partial := d.pick(d.awaitsRewrite)
	var download int64
	for _, o := range partial {
		download += o.Download
	}
	if d.meter.TotalBytes.Store(download); len(partial) > 0 && d.repacking != nil {
		d.repacking(int64(len(partial)), download)
	}
	for limit := int64(rewriteBatch); len(partial) > 0 && d.full == nil; {
		n, size := 1, partial[0].Keep
		for ; n < len(partial) && size+partial[n].Keep <= limit; n++ {
			size += partial[n].Keep
		}
		switch err := d.WithRoom(ctx, func() error { return d.rewrite(ctx, partial[:n]) }); {
		case errors.Is(err, backend.ErrFull) && n > 1:
			limit = size / 2
		case errors.Is(err, backend.ErrFull):
			d.full = err
		case err != nil:
			return err
		default:
			partial = partial[n:]
		}
		if err := d.release(ctx, len(partial) == 0 || d.full != nil); err != nil {
			return err
		}
	}
	d.account()
	return nil
}

// pick returns a part of the plan, which is too large to copy.
func (d *deletion) pick(wanted func(doom) bool) (picked []*doom) {
	for i, o := range d.plan {
		if wanted(o) {
			picked = append(picked, &d.plan[i])
		}
	}
	return picked
}

func (d *deletion) awaitsRewrite(o doom) bool { return d.needed[o.Name] && (o.Keep > 0 || d.isPack(o)) }

func (d *deletion) isPack(o doom) bool {
	return o.space == layout.Space(d.marks.index) || d.Layout() == session.Packs
}

func (d *deletion) rewrite(ctx context.Context, batch []*doom) error {
	before := d.Store.Uploaded.Load()
	defer func() { d.result.BytesFreed -= d.Store.Uploaded.Load() - before }()
	for _, space := range d.marks.spaces() {
		var names []string
		for _, o := range batch {
			if o.space == space {
				names = append(names, o.Name)
			}
		}
		damage, err := space.Rewrite(ctx, names)
		if d.damage = append(d.damage, damage...); err != nil {
			return err
		}
	}
	if err := d.Seal(ctx, d.condemned); err != nil {
		return err
	}
	for _, o := range batch {
		d.result.PacksRewritten++
		d.result.BytesDownloaded += o.Download
		d.meter.Bytes.Add(o.Download)
	}
	return d.Store.Flush(ctx)
}

// release deletes what is ripe, and of which nothing in use is the only copy.
func (d *deletion) release(ctx context.Context, last bool) (err error) {
	if d.needed = map[string]bool{}; len(d.left) == 0 {
		return nil
	}
	for _, space := range d.marks.spaces() {
		needed, err := space.Needed(ctx, d.left)
		if err != nil {
			return err
		}
		maps.Copy(d.needed, needed)
	}
	maps.DeleteFunc(d.needed, func(name string, _ bool) bool { return !d.left[name] })
	going := d.pick(func(o doom) bool {
		return d.left[o.Name] && !d.needed[o.Name] && d.refused[o.Name] == nil && d.ripe(o.Name)
	})
	last = last || !slices.ContainsFunc(d.plan, d.awaitsRewrite)
	if going, err = d.withoutParity(ctx, going, last); err != nil {
		return err
	}
	for batch := range slices.Chunk(going, deleteBatch) {
		names := make([]string, len(batch))
		for i, o := range batch {
			names[i] = o.Name
		}
		refused, err := ledger.Delete(ctx, d.Store, names)
		if err != nil {
			return err
		}
		for _, o := range batch {
			if d.meter.Files.Add(1); refused[o.Name] == nil {
				delete(d.left, o.Name)
				d.result.ObjectsDeleted++
				d.result.BytesFreed += o.Size
			}
		}
		maps.Copy(d.refused, refused)
	}
	// The deletions must last before their condemnation is lifted.
	return d.Store.Flush(ctx)
}

func (d *deletion) account() {
	for _, o := range d.plan {
		switch {
		case session.IsLock(d.refused[o.Name]):
			d.result.ObjectsLocked++
			d.result.BytesLocked += o.Size
		case d.left[o.Name] && !d.needed[o.Name] && d.refused[o.Name] == nil:
			d.result.BytesWaiting += o.Size
		}
	}
	d.result.BytesFreed = max(d.result.BytesFreed, 0)
}

// outcome is what went wrong without stopping the prune.
func (d *deletion) outcome() error {
	if len(d.damage) > 0 {
		return hint.With(fmt.Errorf("%s could not be moved, and stayed: %w", human.Count(len(d.damage), "block"), d.damage[0]),
			"see what is affected with: quire verify --data --record %s", d.Opt.Argument())
	}
	denied := slices.DeleteFunc(slices.Collect(maps.Values(d.refused)), session.IsLock)
	if len(denied) > 0 {
		return refusal(len(denied), denied[0])
	}
	// With no room to merge packs, they are as good as they were.
	if d.full != nil && slices.ContainsFunc(d.plan, func(o doom) bool { return d.needed[o.Name] && !o.Optional }) {
		return hint.With(fmt.Errorf("there is no room to rewrite a pack that is partly in use: %w", d.full), "forget more revisions or free a few MiB, and prune again")
	}
	return nil
}
