package parity

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// replace stores the groups that take the place of the retired ones, and of none.
func (u *upkeep) replace(ctx context.Context) error {
	owed := map[string]bool{}
	for _, g := range slices.Concat(u.retired, u.pinned) {
		if amended, err := u.amend(ctx, g); err != nil {
			return err
		} else if amended {
			continue
		}
		for _, m := range u.survivors(g) {
			owed[m.name] = true
		}
	}
	groups := &builder{Shape: u.Shape, store: u.Store, tempDir: u.TempDir}
	healer := NewHealer(u.Store)
	healer.places = u.places()
	var added []member
	for batch := range u.batches(owed, healer) {
		data := make([][]byte, len(batch))
		var noting sync.Mutex
		err := inflight.Each(ctx, inflight.NewLimiter(), batch, func(ctx context.Context, i int, m member) (err error) {
			if data[i], err = readBack(ctx, healer, m); objectio.IsDamage(err) || errors.Is(err, backend.ErrArchived) {
				noting.Lock()
				defer noting.Unlock()
				u.outcome.Why, data[i], err = cmp.Or(u.outcome.Why, fmt.Errorf("%s: %w", m.name, err)), nil, nil
			}
			return err
		})
		if err = cmp.Or(err, groups.sending.Err()); err != nil {
			return cmp.Or(err, groups.sending.Wait())
		}
		for i, m := range batch {
			if data[i] != nil {
				groups.add(ctx, m.name, m.size, m.offset, data[i])
				added = append(added, m)
			}
			if bufpool.Put(data[i]); u.Read != nil {
				u.Read(m.length)
			}
		}
	}
	if err := groups.seal(ctx); err != nil {
		return err
	}
	u.count(added)
	return nil
}

// batches yields the ranges that need cover, oldest first, since what came together tends to go together.
func (u *upkeep) batches(owed map[string]bool, healer *Healer) iter.Seq[[]member] {
	const batchBytes, batchMembers = 2 * backend.MaxPut, 256
	return func(yield func([]member) bool) {
		var batch []member
		for _, o := range slices.SortedFunc(maps.Values(u.contents), func(a, b backend.Object) int {
			return cmp.Or(a.Modified.Truncate(time.Hour).Compare(b.Modified.Truncate(time.Hour)), cmp.Compare(a.Name, b.Name))
		}) {
			if u.Going[o.Name] || u.Only != nil && !u.Only(o.Name) || !owed[o.Name] && u.others(o) {
				continue
			}
			if places := healer.places[o.Name]; len(places) > 0 && places[0].size != o.Size {
				continue // It is as good as lost, and its own group is what can heal it.
			}
			for _, gap := range gaps(u.covered[o.Name], o.Size) {
				for at := gap.from; at < gap.to; at += backend.MaxPut {
					batch = append(batch, member{name: o.Name, size: o.Size, offset: at, length: min(backend.MaxPut, gap.to-at)})
					if len(batch) == batchMembers || bytesIn(batch) >= batchBytes {
						if !yield(batch) {
							return
						}
						batch = nil
					}
				}
			}
		}
		yield(batch)
	}
}

// readBack returns a range as it was written, or failing that as it is.
func readBack(ctx context.Context, healer *Healer, m member) ([]byte, error) {
	data := bufpool.Get(int(m.length))
	err := objectio.Range(ctx, healer, m.name, data, m.offset)
	if errors.Is(err, ErrBeyond) {
		err = objectio.Range(ctx, healer.Backend, m.name, data, m.offset)
	}
	return data, err
}

// amend replaces a group that loses only a little by one with that taken out of its rows, which
// saves reading the rest back. It reports false if that cannot be done.
func (u *upkeep) amend(ctx context.Context, g *group) (bool, error) {
	survivors := u.survivors(g)
	going := slices.DeleteFunc(slices.Clone(g.contents()), func(m member) bool { return !u.Going[m.name] })
	if len(going) == 0 || len(going)+len(survivors) < len(g.contents()) || g.percent != u.Percent || slices.Contains(u.pinned, g) ||
		bytesIn(going) > bytesIn(survivors) || u.overBudget(bytesIn(g.bodies()), bytesIn(survivors)) || u.isReplaced(g) {
		return false, nil
	}
	rows := make([]byte, bytesIn(g.bodies()))
	for _, m := range slices.Concat(g.bodies(), going) {
		data := bufpool.Get(int(m.length))
		bad, err := g.read(ctx, u.Store, &m, data, 0)
		if len(bad) > 0 || errors.Is(err, backend.ErrArchived) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if start := m.at - dataRows*g.width; start >= 0 {
			copy(rows[start:], data)
		} else {
			accumulate(rows, g.width, data, m.at)
		}
		bufpool.Put(data)
	}
	next := &draft{&group{percent: g.percent, width: g.width, slice: g.slice, members: slices.Clone(survivors)}, g.rows(), bytes.NewReader(rows)}
	if err := next.publish(ctx, u.Store); err != nil {
		return false, err
	}
	u.count(survivors)
	return true, nil
}
