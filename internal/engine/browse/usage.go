package sync

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Size is what lies at and below one path, as it would be restored.
type Size struct {
	Path         string
	Dir          bool
	Files, Bytes int64
}

// Sizes adds up each child of path at a moment, or each folder if path is "".
func (w *View) Sizes(ctx context.Context, at, path string) (sizes []Size, err error) {
	j, problems := w.job, w.job.newTally()
	if path == "" {
		tops, err := j.tops(ctx, at, nil, problems)
		if err != nil {
			return nil, err
		}
		for _, top := range tops {
			sizes = append(sizes, Size{top.Path, top.Mode.IsDir(), top.rev.Totals.Files, top.rev.Totals.Bytes})
		}
		return sizes, problems.result("read")
	}
	top, err := w.Stat(ctx, at, path)
	if err != nil {
		return nil, err
	}
	if !top.Mode.IsDir() {
		return []Size{{top.Path, false, 1, top.Size}}, nil
	}
	for e, err := range w.List(ctx, top, true) {
		if objectio.IsDamage(err) {
			err = problems.add(top.Path, err)
		} else if err == nil {
			sizes = addSize(sizes, top.Path, e)
		}
		if err != nil {
			return nil, err
		}
	}
	return sizes, problems.result("read")
}

func addSize(sizes []Size, top string, e Entry) []Size {
	name, _, deeper := strings.Cut(e.Path[len(top)+1:], "/")
	child := e.Path[:len(top)+1+len(name)]
	i, found := slices.BinarySearchFunc(sizes, child, func(s Size, path string) int { return strings.Compare(s.Path, path) })
	if !found {
		sizes = slices.Insert(sizes, i, Size{Path: child, Dir: deeper || e.Mode.IsDir()})
	}
	if !e.Mode.IsDir() {
		sizes[i].Files++
		sizes[i].Bytes += e.Size
	}
	return sizes
}

// Cost is what one revision takes in the vault.
type Cost struct {
	Revision Revision
	// Alone is the stored bytes that no other revision uses: what forgetting it would free.
	Alone int64
}

// Costs returns each revision's cost, by folder and then oldest first, and the stored bytes
// that all of them use together.
func (w *View) Costs(ctx context.Context) (costs []Cost, total int64, err error) {
	j, problems := w.job, w.job.newTally()
	histories, err := j.histories(ctx, "", problems)
	if err != nil {
		return nil, 0, err
	}
	collector, err := j.contents.NewCollector(ctx)
	if err != nil {
		return nil, 0, err
	}
	const shared = -1
	type unit struct {
		owner int32
		size  int64
	}
	units := map[manifest.ID]unit{}
	use := func(id manifest.ID, size int64) {
		current := int32(len(costs) - 1)
		switch u, known := units[id]; {
		case !known:
			units[id], total = unit{current, size}, total+size
			costs[current].Alone += size
		case u.owner != current && u.owner != shared:
			costs[u.owner].Alone -= u.size
			units[id] = unit{owner: shared}
		}
	}
	note := func(rev *manifest.Revision, err error) error {
		if objectio.IsDamage(err) {
			return problems.add(string(rev.Folder), fmt.Errorf("revision %s: %w", rev.ID, err))
		}
		return err
	}
	// A page's second visit shows that all in it is shared, and a third would add nothing.
	all := walk{
		source: j.pages, times: 2,
		page: func(ref manifest.Ref, _ bool) error { use(ref.ID, int64(ref.Place.Length)); return nil },
		file: func(rev *manifest.Revision, e *manifest.Entry) error {
			return note(rev, collector.Mark(ctx, string(rev.Folder), e, use))
		},
		lost: func(rev *manifest.Revision, lost *manifest.LostError) error { return note(rev, lost) },
	}
	for _, rev := range slices.Concat(histories...) {
		size := j.state.Row(rev.ID).Size
		costs, total = append(costs, Cost{revisionOf(rev), size}), total+size
		if err := all.revision(ctx, rev); err != nil {
			return nil, 0, err
		}
	}
	return costs, total, problems.result("read")
}
