package parity

import (
	"cmp"
	"context"
	"maps"
	"path"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/object"
)

const cacheDir = "parity/"

// groupIndex is the groups of a vault. Their members are too many for memory, so their headers wait in a scratch file.
type groupIndex struct {
	// groups are those whose headers can be read, the largest first. Numbered has them by their numbers.
	groups, numbered []*summary
	// objects has all that groups are made of, and the spares of their headers.
	objects map[string]backend.Object
	// faults has the headers that are damaged or missing, though their spares may have stood in.
	faults map[string]error

	headers *spill.Shelf
	tempDir func() string
}

// summary is what stays in memory of a group.
type summary struct {
	// group has only the parity rows as members, and no sums.
	group
	number int
	header span
	// size is that of the contents, and count that of all members.
	size  int64
	count int
	// counts is set if the group is sound and stays, and incomplete if some contents are not as it has them.
	counts, incomplete bool
	// archived is set if some contents are in an archive's class, so that the group cannot be made anew.
	archived bool
	// These are as coverage.weigh left them. A group survives if any of its contents does,
	// and is unique if one of those lies in no other group.
	replaced, survives, unique bool
}

func bySize(x, y *summary) int {
	return cmp.Or(cmp.Compare(y.size, x.size), cmp.Compare(x.name, y.name))
}

func (a *groupIndex) add(g *group, header []byte) *summary {
	at := a.headers.Put(header)
	o := &summary{group: *g, number: len(a.numbered), header: span{at, at + int64(len(header))}, size: bytesIn(g.contents()), count: len(g.members)}
	o.members = slices.Clone(g.bodies())
	for i := range o.members {
		o.members[i].sums = nil
	}
	a.groups, a.numbered = append(a.groups, o), append(a.numbered, o)
	return o
}

func (a *groupIndex) headerOf(o *summary) ([]byte, error) {
	return a.headers.Get(o.header.from, int(o.header.size()))
}

// load returns the whole group.
func (a *groupIndex) load(o *summary) (*group, error) {
	header, err := a.headerOf(o)
	if err != nil {
		return nil, err
	}
	return parseGroup(o.name, header)
}

// withSums returns a member of o as load would.
func (a *groupIndex) withSums(o *summary, m member) (*member, error) {
	sums, err := a.headers.Get(o.header.from+m.sumsAt, o.sumsSize(&m))
	m.sums = parseSums(sums)
	return &m, err
}

func (a *groupIndex) close() {
	if a != nil {
		a.headers.Close()
	}
}

// headersInMemory bounds the headers that are being read. Each takes several times its size.
const headersInMemory = 4 << 20

// survey reads every header, from c if it is there, and shows look, which may be nil, one group at a time.
// The result must be closed, even after an error.
func survey(ctx context.Context, b backend.Backend, c *cache.Cache, tempDir func() string, look func(*summary, *group)) (_ *groupIndex, err error) {
	a := &groupIndex{faults: map[string]error{}, headers: spill.NewShelf(tempDir), tempDir: tempDir}
	if a.objects, err = list(ctx, b, object.SpareOf(object.ParityPrefix), object.ParityPrefix); err != nil {
		return a, err
	}
	headers := groupsIn(a.objects)
	var adding sync.Mutex
	room := inflight.NewBudget(headersInMemory)
	err = inflight.Each(ctx, inflight.NewLimiter(), slices.Collect(maps.Keys(headers)), func(ctx context.Context, _ int, name string) error {
		size := max(a.objects[name].Size, a.objects[object.SpareOf(name)].Size)
		if err := room.Take(ctx, size); err != nil {
			return err
		}
		defer room.Give(size)
		g, header, fault, err := readHeader(ctx, b, c, name)
		adding.Lock()
		defer adding.Unlock()
		if g != nil {
			if o := a.add(g, header); look != nil {
				look(o, g)
			}
		}
		if fault != nil {
			a.faults[name] = fault
		}
		return err
	})
	slices.SortFunc(a.groups, bySize)
	if c != nil {
		for _, name := range c.List(cacheDir) {
			if id := path.Base(name); len(id) < 2 || !headers[object.ParityPrefix+id[:2]+"/"+id] {
				c.Remove(name)
			}
		}
	}
	return a, err
}

// groupsIn returns the groups of which a listing has a header, or its spare, and some rows. A header alone can heal nothing.
// It is left by a job that has slept while a prune deleted the rest.
func groupsIn(listing map[string]backend.Object) map[string]bool {
	groups := map[string]bool{}
	for name := range listing {
		if header := object.HeaderOf(name); header != name && (listing[header].Name != "" || listing[object.SpareOf(header)].Name != "") {
			groups[header] = true
		}
	}
	return groups
}

// readHeader returns no group and no fault for one that has been dropped since the listing.
func readHeader(ctx context.Context, b backend.Backend, c *cache.Cache, name string) (g *group, data []byte, fault, err error) {
	cached := cacheDir + path.Base(name)
	if c != nil {
		data = c.Read(cached, maxChecked)
		if g, err := parseGroup(name, data); err == nil {
			return g, data, nil, nil
		}
	}
	stored, there, err := readAll(ctx, b, name)
	if err != nil {
		return nil, nil, nil, err
	}
	data, whole := overlay(make([]byte, 0, len(stored)), stored)
	if !whole {
		spare, hasSpare, err := readAll(ctx, b, object.SpareOf(name))
		if err != nil || !there && !hasSpare {
			return nil, nil, nil, err
		}
		data, _ = overlay(data, spare)
		fault = errHeader
	}
	if g, err = parseGroup(name, data); err != nil {
		return nil, nil, err, nil
	}
	if c != nil && whole {
		c.Write(cached, data)
	}
	return g, data, fault, nil
}

// missingRows returns the parity of a group that is absent, or has another size.
func (a *groupIndex) missingRows(o *summary) []member {
	return slices.DeleteFunc(slices.Clone(o.bodies()), func(m member) bool { return a.objects[m.name].Size == m.size })
}
