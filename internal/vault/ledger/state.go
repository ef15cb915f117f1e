package ledger

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// State is one listing of the ledger, with only the markers that count. A listing is no snapshot:
// only what existed throughout it is sure to be there.
type State struct {
	// Rows are in order: by folder tag, then sequence number, then id.
	Rows []*Row
	// Begun is false if the ledger was lost, or was never written.
	Begun bool
	// Signed is set if the vault shows that it has had a signed key file, and SignedAt is since when.
	Signed   bool
	SignedAt time.Time
	Leases   map[string]*LeaseInfo

	// names has the records, and the markers that count, sorted.
	names map[object.Kind][]string
	// doubted has the markers that do not count.
	doubted []object.Name
	byID    map[string][]*Row
	// pins has the pins and unpins that count, by the id of the revision.
	pins map[string][]object.Name
}

// Read lists the ledger. A listing made during a backup or a forget can show a revision's
// confirmation alone, so a revision counts as lost only if two in a row say so.
func (l *Ledger) Read(ctx context.Context) (s *State, err error) {
	const listings = 8
	lost, settled := map[object.RevisionName]bool{}, false
	for i := 0; i < listings && !settled; i++ {
		listing, err := objectio.List(ctx, cmp.Or(l.Healed, l.Backend), object.LogPrefix)
		if err == nil {
			s, err = l.parse(ctx, listing)
		}
		if err != nil {
			return nil, err
		}
		settled = true
		for _, row := range s.Rows {
			if !row.Stored && !row.Forgotten && !lost[row.RevisionName] {
				lost[row.RevisionName], settled = true, false
			}
		}
	}
	return s, nil
}

func (l *Ledger) parse(ctx context.Context, listing []backend.Object) (*State, error) {
	for _, o := range listing { // A marker may count only by a roll that is listed after it.
		if strings.HasPrefix(o.Name, object.RollPrefix) {
			l.rolls.note(o.Name)
		}
	}
	return newState(listing, func(name object.Name) (bool, error) {
		if name.Kind.Rules().Authentication == object.Marker {
			return l.Judge.MarkerCounts(ctx, name)
		}
		return name.Kind != object.Signed || name.Text == l.SignedName(), nil
	})
}

// Unverified returns the state that a listing seems to show, with every marker taken at its word. It is for a job without keys.
func Unverified(listing []backend.Object) *State {
	s, _ := newState(listing, func(object.Name) (bool, error) { return true, nil })
	return s
}

func newState(listing []backend.Object, counts func(object.Name) (bool, error)) (*State, error) {
	s := &State{Leases: map[string]*LeaseInfo{}, names: map[object.Kind][]string{}, byID: map[string][]*Row{}, pins: map[string][]object.Name{}}
	rows := map[object.RevisionName]*Row{}
	for _, o := range listing {
		name := object.Parse(o.Name)
		if ok, err := counts(name); err != nil {
			return nil, err
		} else if !ok {
			s.doubted = append(s.doubted, name)
			continue
		}
		s.names[name.Kind] = append(s.names[name.Kind], o.Name)
		switch name.Kind {
		case object.Revision, object.Confirmation, object.Forgetting:
			if rows[name.Revision] == nil {
				rows[name.Revision] = &Row{RevisionName: name.Revision}
			}
			rows[name.Revision].add(name.Kind, o)
		case object.Pin, object.Unpin:
			s.notePin(name)
		case object.Signed:
			s.Signed, s.SignedAt = true, o.Modified
		case object.Begin:
			s.Begun = true
		case object.Lease:
			noteLease(s.Leases, name, o.Modified)
		}
	}
	s.Rows = slices.SortedFunc(maps.Values(rows), func(a, b *Row) int {
		return cmp.Or(cmp.Compare(a.Folder, b.Folder), cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.ID, b.ID), cmp.Compare(a.Origin, b.Origin))
	})
	for _, row := range s.Rows {
		s.byID[row.ID] = append(s.byID[row.ID], row)
		row.Forgotten = row.Forgotten && !s.lostUnderPin(row)
	}
	for _, names := range s.names {
		slices.Sort(names)
	}
	return s, nil
}

// lostUnderPin reports whether a revision is missing although a pin by hand has overruled its forget marker. A forget that
// goes through deletes the confirmation too. Only a rewrite removes what is so pinned, and it has the same sequence number.
func (s *State) lostUnderPin(row *Row) bool {
	if row.Stored || !row.Confirmed || !slices.ContainsFunc(s.unended(row.ID), func(p Pin) bool { return p.Why == ByHand }) {
		return false
	}
	return !slices.ContainsFunc(s.AllOf(row.Folder), func(other *Row) bool { return other != row && other.Sequence == row.Sequence })
}

// Names returns, sorted, the objects of a kind. The caller must not change them.
func (s *State) Names(kind object.Kind) []string { return slices.Clip(s.names[kind]) }

// Listed reports whether the listing had an object, whether or not it counts.
func (s *State) Listed(name object.Name) bool {
	_, found := slices.BinarySearch(s.names[name.Kind], name.Text)
	return found || slices.Contains(s.doubted, name)
}

// Current returns the rows that have not been forgotten, in order.
func (s *State) Current() []*Row { return slices.DeleteFunc(slices.Clone(s.Rows), (*Row).Gone) }

// Folders returns each folder's current rows, oldest first.
func (s *State) Folders() (folders [][]*Row) {
	for _, row := range s.Current() {
		if n := len(folders) - 1; n >= 0 && folders[n][0].Folder == row.Folder {
			folders[n] = append(folders[n], row)
		} else {
			folders = append(folders, []*Row{row})
		}
	}
	return folders
}

// AllOf returns the rows of the folder with the given tag, forgotten ones included. The caller must not change them.
func (s *State) AllOf(tag string) []*Row {
	from := sort.Search(len(s.Rows), func(i int) bool { return s.Rows[i].Folder >= tag })
	return s.Rows[from:sort.Search(len(s.Rows), func(i int) bool { return s.Rows[i].Folder > tag })]
}

// Folder returns the current rows of the folder with the given tag, oldest first.
func (s *State) Folder(tag string) []*Row {
	return slices.DeleteFunc(slices.Clone(s.AllOf(tag)), (*Row).Gone)
}

// Row returns the row of a revision, or nil.
func (s *State) Row(name object.RevisionName) *Row {
	return s.find(name.ID, func(r *Row) bool { return r.RevisionName == name })
}

// InFolder is Row for what knows a revision only by its folder's tag and its id, as its child does. It prefers one that is stored.
func (s *State) InFolder(tag, id string) *Row {
	return cmp.Or(s.find(id, func(r *Row) bool { return r.Folder == tag && r.Stored }), s.find(id, func(r *Row) bool { return r.Folder == tag }))
}

func (s *State) find(id string, fits func(*Row) bool) *Row {
	if i := slices.IndexFunc(s.byID[id], fits); i >= 0 {
		return s.byID[id][i]
	}
	return nil
}

// Typed returns what a person types for a revision: its id, or its whole name if another has that id too.
func (s *State) Typed(name object.RevisionName) string {
	if s.find(name.ID, func(r *Row) bool { return r.RevisionName != name && !r.Gone() }) != nil {
		return name.Whole()
	}
	return name.ID
}

// Holds reports whether the revision's object is there.
func (s *State) Holds(name object.RevisionName) bool {
	row := s.Row(name)
	return row != nil && row.Stored
}

// HoldsAll reports whether every revision that an earlier state held is still there.
func (s *State) HoldsAll(earlier *State) bool {
	return !slices.ContainsFunc(earlier.Rows, func(r *Row) bool { return r.Stored && !s.Holds(r.RevisionName) })
}

// Doubted returns the markers that do not count.
func (s *State) Doubted() []object.Name { return s.doubted }

// DoubtsForgetting reports whether a marker that does not count says that a revision with that id was forgotten.
func (s *State) DoubtsForgetting(id string) bool {
	return slices.ContainsFunc(s.doubted, func(name object.Name) bool { return name.Kind == object.Forgetting && name.Revision.ID == id })
}

// LastSequence is the highest number that the folder has used, forgotten revisions included.
func (s *State) LastSequence(tag string) uint64 {
	if rows := s.AllOf(tag); len(rows) > 0 {
		return rows[len(rows)-1].Sequence
	}
	return 0
}

// LastRoll is the serial of the key file that the latest change which retires keys was meant to give, or 0.
func (s *State) LastRoll() (serial uint64) {
	for _, name := range s.names[object.Roll] {
		serial = max(serial, object.Parse(name).Number)
	}
	return serial
}
