package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
)

// State is one listing of the ledger. A listing is no snapshot: only what existed
// throughout it is sure to be there.
type State struct {
	// Rows are in order: by folder tag, then sequence number, then id.
	Rows []*Row
	// Begun is false if the ledger was lost, or was never written.
	Begun bool
	// Signed is set if the vault shows that it has had a signed key file, and SignedAt is since when.
	Signed   bool
	SignedAt time.Time
	Leases   map[string]*LeaseInfo
	// These are the names of records, sorted.
	Condemnations, Damage, Replacements []string

	waits, rolls, ownerMarkers []string
	// doubted has the markers that do not count.
	doubted []string
	// pins is by the id of the revision.
	pins map[string]pinMarks
}

// Read lists the ledger. A listing made during a backup or a forget can show a revision's
// receipt alone, so a revision counts as lost only if two in a row say so.
func (l *Ledger) Read(ctx context.Context) (s *State, err error) {
	const listings = 8
	lost, settled := map[string]bool{}, false
	for i := 0; i < listings && !settled; i++ {
		if s, err = l.list(ctx); err != nil {
			return nil, err
		}
		settled = true
		for _, row := range s.Rows {
			if !row.Stored && !row.Forgotten && !lost[row.ID] {
				lost[row.ID], settled = true, false
			}
		}
	}
	return s, nil
}

func (l *Ledger) list(ctx context.Context) (*State, error) {
	s, rows := &State{Leases: map[string]*LeaseInfo{}, pins: map[string]pinMarks{}}, map[string]*Row{}
	var markers []backend.Object
	for object, err := range l.Backend.List(ctx, Prefix) {
		if err != nil {
			return nil, err
		}
		name := object.Name
		switch kind, _, _ := strings.Cut(strings.TrimPrefix(name, Prefix), "-"); kind + "-" {
		case revisionKind:
			if Phase(name) == 1 {
				addRevision(rows, object)
			} else {
				markers = append(markers, object)
			}
		case pinKind, unpinKind, recoveredKind:
			markers = append(markers, object)
		case rollKind:
			s.rolls = append(s.rolls, name)
			l.rolls.note(name)
		case signedKind:
			if name == l.SignedName() {
				s.Signed, s.SignedAt = true, object.Modified
			}
		case beginKind:
			s.Begun = s.Begun || l.markerStem(name) != ""
		case leaseKind:
			noteLease(s.Leases, object)
		case condemnKind:
			if strings.HasSuffix(name, waitSuffix) {
				s.waits = append(s.waits, name)
			} else {
				s.Condemnations = append(s.Condemnations, name)
			}
		case damageKind:
			s.Damage = append(s.Damage, name)
		case replaceKind:
			s.Replacements = append(s.Replacements, name)
		}
	}
	for _, marker := range markers { // Only now are all the rolls known.
		if counts, err := l.counts(ctx, marker.Name); err != nil {
			return nil, err
		} else if !counts {
			s.doubted = append(s.doubted, marker.Name)
			continue
		}
		addRevision(rows, marker)
		if s.notePin(marker.Name); isOwners(marker.Name) {
			s.ownerMarkers = append(s.ownerMarkers, marker.Name)
		}
	}
	s.Rows = sortRows(rows)
	slices.Sort(s.Condemnations)
	slices.Sort(s.Damage)
	slices.Sort(s.Replacements)
	return s, nil
}

// Current returns the rows that have not been forgotten, in order.
func (s *State) Current() []*Row {
	return slices.DeleteFunc(slices.Clone(s.Rows), func(r *Row) bool { return !r.Stored && r.Forgotten })
}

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

// Folder returns the current rows of the folder with the given tag, oldest first.
func (s *State) Folder(tag string) []*Row {
	return slices.DeleteFunc(s.Current(), func(r *Row) bool { return r.Folder != tag })
}

// Row returns the row of a revision, or nil.
func (s *State) Row(id string) *Row {
	if i := slices.IndexFunc(s.Rows, func(r *Row) bool { return r.ID == id }); i >= 0 {
		return s.Rows[i]
	}
	return nil
}

// Holds reports whether the revision's object is there.
func (s *State) Holds(id string) bool {
	row := s.Row(id)
	return row != nil && row.Stored
}

// DoubtsForgetting reports whether a marker that does not count says that the revision was forgotten.
func (s *State) DoubtsForgetting(id string) bool {
	return slices.ContainsFunc(s.doubted, func(name string) bool {
		revision, forgotten := Subject(name)
		return forgotten && strings.HasSuffix(revision, id)
	})
}

// LastSequence is the highest number that the folder has used, forgotten revisions included.
func (s *State) LastSequence(tag string) (last uint64) {
	for _, row := range s.Rows {
		if row.Folder == tag {
			last = row.Sequence
		}
	}
	return last
}

// Hidden returns the revisions of which s has no trace, but of which the store keeps
// a hidden version. Forget deletes every version, so someone else has hidden them.
func (l *Ledger) Hidden(ctx context.Context, s *State) ([]*Row, error) {
	rows := map[string]*Row{}
	err := l.Backend.Sweep(ctx, Prefix+revisionKind, func(left backend.Leftover) bool {
		if !left.Unfinished && Phase(left.Name) == 1 {
			addRevision(rows, left.Object)
		}
		return false
	})
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	if err == nil {
		err = l.withoutSetAside(ctx, rows)
	}
	var hidden []*Row
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		if row := rows[name]; !slices.ContainsFunc(s.Rows, func(r *Row) bool { return r.ID == row.ID && r.Name() == name }) {
			row.Stored, hidden = false, append(hidden, row)
		}
	}
	return hidden, err
}
