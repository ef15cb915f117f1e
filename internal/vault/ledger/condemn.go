package ledger

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/vault/objectio"
)

const (
	waitSuffix = ".wait"
	// MaxCondemned is the most objects that one condemnation holds.
	MaxCondemned = 2 << 20
)

// Condemnation is what a prune means to delete. A backup that sees it adopts none of that.
type Condemnation struct {
	Objects Keys `json:"objects"`
	// Accounted has the ids of the revisions, living or forgotten, that the prune knew of.
	Accounted Keys `json:"accounted"`

	Name string `json:"-"`
	// Leases were live just after it was published: only their owners can have missed it.
	// It is nil if the prune did not get as far as looking.
	Leases []string `json:"-"`
	// Damage is set if the record could not be read.
	Damage error `json:"-"`
}

type waitRecord struct {
	Leases []string `json:"leases"`
}

// Condemn publishes c and gives it its name.
func (l *Ledger) Condemn(ctx context.Context, c *Condemnation) error {
	c.Name = Prefix + condemnKind + NewID()
	return l.putJSON(ctx, c.Name, c)
}

// Await records which leases c has to outlive.
func (l *Ledger) Await(ctx context.Context, c *Condemnation) error {
	return l.putJSON(ctx, c.Name+waitSuffix, waitRecord{c.Leases})
}

// Condemnations reads the condemnations of s. One that has gone since the listing is
// objectio.ErrMissing: what it held is now deleted, or in a newer one.
func (l *Ledger) Condemnations(ctx context.Context, s *State) (all []*Condemnation, err error) {
	for _, name := range s.Condemnations {
		c := &Condemnation{Name: name}
		if c.Damage = l.getJSON(ctx, name, c, l.byOwner); errors.Is(c.Damage, objectio.ErrMissing) || c.Damage != nil && !objectio.IsDamage(c.Damage) {
			return nil, c.Damage
		}
		if slices.Contains(s.waits, name+waitSuffix) {
			var wait waitRecord
			if err := l.getJSON(ctx, name+waitSuffix, &wait, l.byOwner); err != nil && !objectio.IsDamage(err) {
				return nil, err
			}
			c.Leases = wait.Leases
		}
		all = append(all, c)
	}
	return all, nil
}

// Lift deletes condemnations, and the wait records of s that belong to none that stays.
func (l *Ledger) Lift(ctx context.Context, s *State, names []string) error {
	for _, wait := range s.waits {
		if owner := strings.TrimSuffix(wait, waitSuffix); slices.Contains(names, owner) || !slices.Contains(s.Condemnations, owner) {
			names = append(slices.Clip(names), wait)
		}
	}
	_, err := Delete(ctx, l.Backend, names)
	return err
}
