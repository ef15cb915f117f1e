package session

import (
	"context"
	"errors"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Attempts is how often a job starts before it gives up on being overtaken.
const Attempts = 4

// RetryIfOvertaken runs attempt until no prune or forget overtakes it.
func RetryIfOvertaken[T any](attempt func() (T, error)) (result T, err error) {
	for range Attempts {
		if result, err = attempt(); !errors.Is(err, report.ErrOvertaken) {
			break
		}
	}
	return result, err
}

// WithView runs a job on a view of its own, and on a new one if it is overtaken.
func WithView[T any](ctx context.Context, v *Vault, needs Needs, job func(*View) (T, error)) (T, error) {
	return RetryIfOvertaken(func() (result T, err error) {
		w, err := v.View(ctx, needs)
		if err != nil {
			return result, err
		}
		defer w.Close()
		return job(w)
	})
}

// WithLease is WithView for a job that may need a lease.
func WithLease(ctx context.Context, v *Vault, needs Needs, job func(context.Context, *Lease) error) error {
	_, err := WithView(ctx, v, needs, func(w *View) (struct{}, error) {
		l := NewLease(ctx, w, nil)
		defer l.Release()
		return struct{}{}, job(ctx, l)
	})
	return err
}

// Lease tells prunes that a job builds on what is in the vault. It is taken only when it is
// first needed, so that a backup that finds no change writes nothing.
type Lease struct {
	*holding
	parent *ledger.Row
}

// holding is what the jobs under one lease share.
type holding struct {
	View *View
	// State is the log as it was once the lease had been taken, and Condemned what its readable records of prunes hold.
	State     *ledger.State
	Condemned ledger.Keys
	// Avoid is what must not be adopted: Condemned, or beside a record that does not open all that the vault held.
	Avoid ledger.Keys

	ctx   context.Context
	once  sync.Once
	err   error
	taken *ledger.Lease
	// confirmed has the revisions that this machine has yet to remember.
	confirmed []*ledger.Row
}

// NewLease returns a lease that lives as long as ctx, whichever step takes it. Parent, which may be nil, is the revision that the job builds on.
func NewLease(ctx context.Context, w *View, parent *ledger.Row) *Lease {
	return &Lease{&holding{View: w, ctx: ctx}, parent}
}

// On returns the same lease for a job that builds on another revision, or on none.
func (l *Lease) On(parent *ledger.Row) *Lease { return &Lease{l.holding, parent} }

// TakeLeaseWithRoom takes one at once, even in a vault that is full.
func TakeLeaseWithRoom(ctx context.Context, w *View) (l *Lease, err error) {
	err = w.Store.WithRoom(ctx, func() error {
		l = NewLease(ctx, w, nil)
		return l.Need(ctx)
	})
	if err != nil {
		l.Release()
		return nil, err
	}
	return l, nil
}

// Take takes the lease, unless that has been done. It returns Avoid.
func (l *Lease) Take(context.Context) (ledger.Keys, error) {
	l.once.Do(func() {
		if l.taken, l.err = l.View.Ledger.TakeLease(l.ctx); l.err == nil {
			l.err = l.look()
		}
	})
	if l.err == nil && l.parent != nil && !l.State.Holds(l.parent.RevisionName) {
		return nil, report.ErrOvertaken
	}
	return l.Avoid, l.err
}

// Need is Take for a caller that adopts nothing itself.
func (l *Lease) Need(ctx context.Context) error {
	_, err := l.Take(ctx)
	return err
}

func (l *Lease) look() error {
	all, err := l.readCondemnations()
	if err != nil {
		return err
	}
	l.Condemned = ledger.CondemnedBy(all)
	rotten := false
	for _, c := range all {
		if c.Damage != nil {
			l.View.Report.Warnf("the record of an unfinished prune is unreadable, and the next prune will replace it: %w", c.Damage)
			rotten = rotten || !errors.Is(c.Damage, trust.ErrUnproven) // One that opens and is not proven is not obeyed.
		}
	}
	if l.Avoid = l.Condemned; !rotten {
		return nil
	}
	l.Avoid = ledger.Keys{}
	for o, err := range l.View.Store.List(l.ctx, "") {
		if err != nil {
			return err
		}
		l.Avoid[ledger.KeyOf(o.Name)] = true
	}
	return nil
}

func (l *Lease) readCondemnations() (all []*ledger.Condemnation, err error) {
	for range 2 * Attempts {
		if l.State, err = l.View.Relist(l.ctx); err != nil {
			return nil, err
		}
		if all, err = l.View.Condemnations(l.ctx, l.State); !errors.Is(err, objectio.ErrMissing) {
			return all, err
		}
	}
	return nil, report.ErrOvertaken
}

// Others lists the log again. It also returns the test for what another running job may have written, or a prune has condemned.
func (l *Lease) Others(ctx context.Context) (*ledger.State, func(backend.Object) bool, error) {
	now, err := l.View.Ledger.Read(ctx)
	if err != nil {
		return nil, nil, err
	}
	live, err := l.View.Ledger.LiveBeside(ctx, now, l.taken)
	return now, func(o backend.Object) bool { return ledger.MayBeTheirs(live, o) || l.Condemned.Has(o.Name) }, err
}

// Check fails if a prune has taken the job for dead.
func (l *Lease) Check() error {
	intact, err := l.taken.Intact(l.ctx)
	if err == nil && !intact {
		return report.ErrOvertaken
	}
	return err
}

// Confirm notes that no prune has overtaken a revision. This machine remembers that when the lease ends.
func (l *Lease) Confirm(ctx context.Context, row *ledger.Row) error {
	err := l.View.Ledger.Confirm(ctx, row)
	if err == nil {
		row.Confirmed, l.confirmed = true, append(l.confirmed, row)
	}
	return err
}

// Release ends the lease, if it was taken.
func (l *Lease) Release() {
	if w := l.View; len(l.confirmed) > 0 {
		w.Memory.Note(w.Keys.File, w.Keys.Ring, l.confirmed)
	}
	if l.taken != nil {
		l.taken.Release(l.ctx)
	}
}

// Seal stores the parity of all that has been written, and covers what the job took over from
// an interrupted one, but for what is condemned. It must come before whatever relies on those contents.
func (w *View) Seal(ctx context.Context, condemned ledger.Keys) error {
	obstacle, err := w.Store.Seal(ctx, w.Cache, condemned)
	if obstacle != nil && !errors.Is(obstacle, backend.ErrArchived) {
		w.Report.Warnf("some earlier contents could not be given parity: %w", obstacle)
	}
	return err
}
