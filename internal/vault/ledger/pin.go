package ledger

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/vault/object"
)

// Why a revision was pinned. All but ByHand are alarms, which wait for a person's answer.
const (
	ByHand      = "hand"
	MostChanged = "most"
	SlowChange  = "slow"
	Wiped       = "wiped"
	Shrunk      = "shrunk"
)

// Pin is a marker that keeps a revision from keep rules. It ends with a second marker and never by deletion,
// so that a store which cannot delete, and a copy, end it too. It names only an id, and holds every revision that has it.
type Pin struct {
	Why string
	// Until is zero for a pin with no end.
	Until time.Time

	id string
}

func (s *State) notePin(marker object.Name) {
	s.pins[marker.Revision.ID] = append(s.pins[marker.Revision.ID], marker)
}

func (s *State) unended(revision string) (pins []Pin) {
	ended := map[string]bool{}
	for _, marker := range s.pins[revision] {
		ended[marker.ID] = ended[marker.ID] || marker.Kind == object.Unpin
	}
	for _, marker := range s.pins[revision] {
		pin := Pin{Why: marker.Word, id: marker.ID}
		if marker.Number > 0 {
			pin.Until = time.Unix(int64(marker.Number), 0)
		}
		if !ended[marker.ID] {
			pins = append(pins, pin)
		}
	}
	return pins
}

// PinOf returns the pin that holds a revision longest, or nil if none holds it at now. Of those with no end, one by hand comes first.
func (s *State) PinOf(revision string, now time.Time) (longest *Pin) {
	for _, p := range s.unended(revision) {
		switch {
		case p.Until.IsZero() && p.Why == ByHand:
			return &p
		case longest != nil && longest.Until.IsZero():
		case p.Until.IsZero(), p.Until.After(now) && (longest == nil || p.Until.After(longest.Until)):
			longest = &p
		}
	}
	return longest
}

// Covers reports whether p, which may be nil, holds a revision as firmly and as long as other.
func (p *Pin) Covers(other *Pin) bool {
	if p == nil || other == nil {
		return other == nil
	}
	if other.Until.IsZero() {
		return p.Until.IsZero() && (p.Why == ByHand || other.Why != ByHand)
	}
	return p.Until.IsZero() || !p.Until.Before(other.Until)
}

// WasPinned reports whether a revision has a pin, in force or not.
func (s *State) WasPinned(revision string) bool { return len(s.pins[revision]) > 0 }

// Pin pins a revision, with no end if until is zero.
func (l *Ledger) Pin(ctx context.Context, revision, why string, until time.Time) error {
	return l.putMarker(ctx, object.Pin, fmt.Sprintf("%s%s-%s-%s-%d-", object.PinPrefix, revision, NewID(), why, max(until.Unix(), 0)))
}

// Unpin ends every pin that s shows on a revision.
func (l *Ledger) Unpin(ctx context.Context, s *State, revision string) error {
	for _, p := range s.unended(revision) {
		if err := l.putMarker(ctx, object.Unpin, object.UnpinPrefix+revision+"-"+p.id+"-"); err != nil {
			return err
		}
	}
	return nil
}

// PinNamedBy returns the pin that an unpin would end, or nil if s has none that is in force.
func (s *State) PinNamedBy(unpin object.Name) *Pin {
	for _, p := range s.unended(unpin.Revision.ID) {
		if p.id == unpin.ID {
			return &p
		}
	}
	return nil
}

// MendPins writes the pins that a copy has on a revision and has not ended, and that s lacks. Each keeps its name, so one that s has ended stays ended.
func (l *Ledger) MendPins(ctx context.Context, s, other *State, revision string) error {
	unended := other.unended(revision)
	for _, marker := range other.pins[revision] {
		if s.Listed(marker) || !slices.ContainsFunc(unended, func(p Pin) bool { return p.id == marker.ID }) {
			continue
		}
		if err := l.put(ctx, marker.Text, nil); err != nil {
			return err
		}
	}
	return nil
}

// HasID reports whether some revision with that id has not been forgotten.
func (s *State) HasID(id string) bool {
	return s.find(id, func(r *Row) bool { return !r.Gone() }) != nil
}
