// Package usage finds out what revisions use. It reads no file's contents.
package usage

import (
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// Marks is all that some revisions use, as far as they can be read.
type Marks struct {
	// Damage is the first revision that could not be read whole, or nil. What that uses is unknown.
	Damage *UnreadableError

	view     *session.View
	index    *packfile.Collector
	contents layout.Collector
	walk     Walk
	// current is the revision that is being walked.
	current *ledger.Row
	marked  map[object.RevisionName]bool
	// parents has a folder's tag and an id for each parent that a marked revision names.
	parents map[[2]string]bool
	pages   map[manifest.ID]bool
}

// UnreadableError is damage to a revision or its index.
type UnreadableError struct {
	Row *ledger.Row
	Err error
}

func (e *UnreadableError) Error() string { return e.Err.Error() }
func (e *UnreadableError) Unwrap() error { return e.Err }

// Of marks some revisions, which are in the order of a State.
func Of(ctx context.Context, w *session.View, rows []*ledger.Row) (_ *Marks, err error) {
	m := &Marks{view: w, marked: map[object.RevisionName]bool{}, parents: map[[2]string]bool{}, pages: map[manifest.ID]bool{}}
	if m.index, err = w.Pages.NewCollector(ctx, w.Health.Blocks); err != nil {
		return nil, err
	}
	if m.contents, err = w.Contents.NewCollector(ctx); err != nil {
		return nil, err
	}
	m.walk = Walk{
		Source: w.Pages, Times: 1,
		Page: func(ref manifest.Ref, _ bool) error {
			m.index.Mark(ref)
			m.pages[ref.ID] = true
			return nil
		},
		File: func(rev *manifest.Revision, e *manifest.Entry) error {
			return m.note(m.contents.Mark(ctx, string(rev.Folder), e))
		},
		Lost: func(_ *manifest.Revision, lost *manifest.LostError) error { return m.note(lost) },
	}
	// Each folder's newest comes first, which tells the spaces what a restore is most likely to want.
	var newest []*ledger.Row
	for i, row := range rows {
		if i+1 == len(rows) || rows[i+1].Folder != row.Folder {
			newest = append(newest, row)
		}
	}
	if err := m.Add(ctx, newest); err != nil {
		return nil, err
	}
	for _, space := range m.Spaces() {
		space.Favour()
	}
	return m, m.Add(ctx, rows)
}

// Add marks those of rows that are new.
func (m *Marks) Add(ctx context.Context, rows []*ledger.Row) error {
	loaded, err := m.view.LoadAll(ctx, slices.DeleteFunc(slices.Clone(rows), m.Has))
	for i := 0; err == nil && i < len(loaded); i++ {
		l := loaded[i]
		if m.current, err = l.Row, l.Damage; err == nil {
			m.marked[l.RevisionName], m.parents[[2]string{l.Folder, l.Revision.Parent}] = true, true
			err = m.walk.Revision(ctx, l.Revision)
		}
		err = m.note(err)
	}
	return err
}

// note keeps damage, and returns any other failure.
func (m *Marks) note(err error) error {
	if !objectio.IsDamage(err) {
		return err
	}
	if m.Damage == nil {
		m.Damage = &UnreadableError{m.current, err}
	}
	return nil
}

// Has reports whether a revision has been marked.
func (m *Marks) Has(row *ledger.Row) bool { return m.marked[row.RevisionName] }

// HasAll reports whether every current revision of a listing has.
func (m *Marks) HasAll(s *ledger.State) bool { return len(slices.DeleteFunc(s.Current(), m.Has)) == 0 }

// IsParent reports whether a marked revision names that one as its parent.
func (m *Marks) IsParent(name object.RevisionName) bool {
	return m.parents[[2]string{name.Folder, name.ID}]
}

// UsesPage reports whether a page of the index is in use.
func (m *Marks) UsesPage(id manifest.ID) bool { return m.pages[id] }

// Spaces returns the index and the contents.
func (m *Marks) Spaces() []layout.Space { return []layout.Space{m.index, m.contents} }

// ContentPacks returns the contents, or nil if they are not in packs.
func (m *Marks) ContentPacks() *packfile.Collector {
	if packs, ok := m.contents.(interface{ Packs() *packfile.Collector }); ok {
		return packs.Packs()
	}
	return nil
}

// SpaceOf returns the one that holds the named object.
func (m *Marks) SpaceOf(name string) layout.Space {
	if object.KindOf(name) == object.IndexPack {
		return m.index
	}
	return m.contents
}

// Whole reports whether all that is in use is known to be there, and no damage that is on record still matters.
func (m *Marks) Whole() bool { return m.Damage == nil && m.index.Whole() && m.contents.Whole() }

// ReadDoubtful comes before Whole is taken as the reason to give up some objects that are lost or hidden. It reads only if packs are among them.
func (m *Marks) ReadDoubtful(ctx context.Context, names map[string]bool) (err error) {
	kinds := map[object.Kind]bool{}
	for name := range names {
		kinds[object.KindOf(name)] = true
	}
	if kinds[object.IndexPack] {
		err = m.index.ReadDoubtful(ctx)
	}
	if packs := m.ContentPacks(); kinds[object.ContentPack] && packs != nil && err == nil {
		err = packs.ReadDoubtful(ctx)
	}
	return err
}

// Needed returns those of names without which something in use would be lost. Where another
// pack seems to have a copy, that is read. So with every pack among names, none is.
func (m *Marks) Needed(ctx context.Context, names map[string]bool, unchanged packfile.Unchanged) (map[string]bool, error) {
	all := map[string]bool{}
	for _, space := range m.Spaces() {
		needed, err := space.Needed(ctx, names, unchanged)
		if err != nil {
			return nil, err
		}
		maps.Copy(all, needed)
	}
	maps.DeleteFunc(all, func(name string, _ bool) bool { return !names[name] })
	return all, nil
}

// Holding returns those of names that hold anything in use, whether or not another has a copy. It reads no contents.
func (m *Marks) Holding(ctx context.Context, names iter.Seq[string]) (map[string]bool, error) {
	all, err := Packs(ctx, m.view.Store)
	if err != nil {
		return nil, err
	}
	for name := range names {
		all[name] = true
	}
	needed, err := m.Needed(ctx, all, nil)
	holding := map[string]bool{}
	for name := range names {
		if needed[name] {
			holding[name] = true
		}
	}
	return holding, err
}

// Packs returns the names of all packs on b, of the index and of contents.
func Packs(ctx context.Context, b backend.Backend) (map[string]bool, error) {
	listing, err := objectio.List(ctx, b, object.IndexPrefix, object.ContentPrefix)
	names := make(map[string]bool, len(listing))
	for _, o := range listing {
		names[o.Name] = true
	}
	return names, err
}
