package parity

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// replace stores the groups that take the place of the retired ones, and of none.
func (u *upkeep) replace(ctx context.Context) error {
	owed := map[*summary]bool{}
	for _, g := range slices.Concat(u.retired, u.kept) {
		amended, err := u.amend(ctx, g)
		if owed[g] = !amended; err != nil {
			return err
		}
	}
	wanted := spill.NewSorter(u.tempDir())
	defer objectio.Close(wanted)
	if err := u.findGaps(owed, wanted); err != nil {
		return err
	}
	groups := &builder{Shape: u.Shape, store: u.Store, tempDir: u.tempDir}
	var healed sync.Map
	healer := NewHealer(u.Store)
	healer.Healed = func(name string) { healed.Store(name, true) }
	healer.memberIndex = &memberIndex{groupIndex: u.groupIndex}
	defer healer.memberIndex.close()
	// The new groups count together, once all are stored.
	fresh := &summary{number: len(u.numbered)}
	u.numbered = append(u.numbered, fresh)
	for batch, err := range batches(wanted) {
		if err != nil {
			return cmp.Or(err, groups.sending.Wait())
		}
		data := make([][]byte, len(batch))
		var noting sync.Mutex
		err = inflight.Each(ctx, inflight.NewLimiter(), batch, func(ctx context.Context, i int, m member) (err error) {
			if data[i], err = readBack(ctx, healer, &healed, m); objectio.IsDamage(err) || errors.Is(err, backend.ErrArchived) {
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
				u.addMembers(fresh, batch[i:i+1])
			}
			if bufpool.Put(data[i]); u.Read != nil {
				u.Read(m.length)
			}
		}
	}
	if err := groups.seal(ctx); err != nil {
		return err
	}
	u.count(fresh, true)
	return nil
}

// findGaps adds the ranges that need cover to wanted, each after its object's row. So the oldest
// come first, since what came together tends to go together.
func (u *upkeep) findGaps(owed map[*summary]bool, wanted *spill.Sorter) error {
	return u.each(func(s *subject) error {
		// One of another size is as good as lost, and its own group is what can heal it.
		if _, wrong := u.wrong[s.key]; wrong || s.size == absent || u.going[s.key] {
			return nil
		}
		gaps := s.gaps(s.size)
		if len(gaps) == 0 {
			return nil
		}
		row, err := u.rowOf(s)
		if err != nil {
			return err
		}
		isOwed := slices.ContainsFunc(s.parts, func(p part) bool { return owed[p.group] })
		if o := parseObject(row); u.Only != nil && !u.Only(o.Name) || !isOwed && u.others(o) {
			return nil
		}
		for _, gap := range gaps {
			if err := wanted.Add(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(row, uint64(gap.from)), uint64(gap.to))); err != nil {
				return err
			}
		}
		return nil
	})
}

// batches yields what findGaps found.
func batches(wanted *spill.Sorter) iter.Seq2[[]member, error] {
	const batchBytes, batchMembers = 2 * backend.MaxPut, 256
	return func(yield func([]member, error) bool) {
		var batch []member
		for record, err := range wanted.All() {
			if err != nil {
				yield(nil, err)
				return
			}
			o, gap := parseObject(record[:len(record)-16]), record[len(record)-16:]
			for at, end := int64(binary.BigEndian.Uint64(gap)), int64(binary.BigEndian.Uint64(gap[8:])); at < end; at += backend.MaxPut {
				batch = append(batch, member{name: o.Name, size: o.Size, offset: at, length: min(backend.MaxPut, end-at)})
				if len(batch) == batchMembers || bytesIn(batch) >= batchBytes {
					if !yield(batch, nil) {
						return
					}
					batch = nil
				}
			}
		}
		yield(batch, nil)
	}
}

// errRotten keeps an object with the group that can heal it. A new one would be spent on that damage, and on that of others, from the start.
var errRotten = damaged("it needs its parity as it is, until it has been repaired")

// readBack returns a range as it was written, or as it is if nothing can heal it.
func readBack(ctx context.Context, healer *Healer, healed *sync.Map, m member) ([]byte, error) {
	data := bufpool.Get(int(m.length))
	err := objectio.Range(ctx, healer, m.name, data, m.offset)
	if _, rotten := healed.Load(m.name); rotten {
		return data, errRotten
	}
	if !errors.Is(err, ErrBeyond) {
		return data, err
	}
	// The reading has stopped at the first slice that is lost, and a later one may not be.
	if partly, err := healer.healsPartOf(ctx, m); err != nil || partly {
		return data, cmp.Or(err, errRotten)
	}
	return data, objectio.Range(ctx, healer.Backend, m.name, data, m.offset)
}

// healsPartOf reports whether any group gives back a damaged slice in a range of an object.
func (h *Healer) healsPartOf(ctx context.Context, wanted member) (bool, error) {
	places, err := h.memberIndex.places(wanted.name)
	if err != nil {
		return false, err
	}
	for _, p := range places {
		g, s := p.group, span{0, wanted.length}.shift(wanted.offset-p.offset).within(span{0, p.length})
		if s.size() == 0 {
			continue
		}
		m, err := h.memberIndex.withSums(g, p.member)
		if err != nil {
			return false, err
		}
		wide := g.widen(m, s)
		data := make([]byte, wide.size())
		bad, err := g.read(ctx, h.Backend, m, data, wide.from)
		if err != nil {
			return false, err
		}
		for _, spoilt := range bad {
			part := data[spoilt.from-wide.from : spoilt.to-wide.from]
			if err := h.mender.mend(ctx, h.memberIndex.groupIndex, g, part, p.at+spoilt.from); err != nil {
				return false, err
			}
			for i, sum := range sumsOf(part, g.slice) {
				if sum == m.sums[spoilt.from/g.slice:][i] {
					return true, nil
				}
			}
		}
	}
	return false, nil
}

// amend replaces a group that loses only a little by one with that taken out of its rows, which
// saves reading the rest back. It reports false if that cannot be done.
func (u *upkeep) amend(ctx context.Context, o *summary) (bool, error) {
	if !u.traits[o].going || o.percent != u.Percent || slices.Contains(u.kept, o) {
		return false, nil
	}
	g, err := u.load(o)
	if err != nil {
		return false, err
	}
	var going []member
	for _, m := range g.contents() {
		if u.Going[m.name] {
			going = append(going, m)
		} else if u.sizeOf(m) == absent {
			return false, nil
		}
	}
	if staying := bytesIn(g.contents()) - bytesIn(going); len(going) == 0 || bytesIn(going) > staying || u.overBudget(bytesIn(g.bodies()), staying) {
		return false, nil
	}
	if redundant, err := u.isRedundant(o); redundant || err != nil {
		return false, err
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
	survivors := slices.DeleteFunc(slices.Clone(g.contents()), func(m member) bool { return u.Going[m.name] })
	next := &draft{&group{percent: g.percent, width: g.width, slice: g.slice, members: survivors}, g.rows(), bytes.NewReader(rows)}
	if err := next.publish(ctx, u.Store); err != nil {
		return false, err
	}
	u.count(o, true) // The new group covers all of it that stays.
	return true, nil
}
