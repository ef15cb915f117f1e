package session

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// ErrOvertaken is a run that must start again, because what it built on may be gone.
var ErrOvertaken = errors.New("a prune or a forget overtook this run")

const OvertakenAttempts = 4

// Again runs attempt until no prune overtakes it.
func Again[T any](attempt func() (T, error)) (result T, err error) {
	for range OvertakenAttempts {
		if result, err = attempt(); !errors.Is(err, ErrOvertaken) {
			break
		}
	}
	return result, err
}

// Hold is a job's lease, and what the job saw once it had it. The lease is taken only
// when it is first needed, so that a backup that finds no change writes nothing.
type Hold struct {
	Job *Job
	Ctx context.Context
	// Parent is the id of the revision that the job builds on, if any.
	Parent string

	once      sync.Once
	err       error
	lease     *ledger.Lease
	State     *ledger.State
	Condemned ledger.Keys
}

// Take returns the objects that must not be adopted. The lease lives as long as the
// job's context, whichever step asks for it.
func (h *Hold) Take(context.Context) (ledger.Keys, error) {
	h.once.Do(func() {
		if h.lease, h.err = h.Job.Ledger.TakeLease(h.Ctx); h.err == nil {
			h.err = h.look()
		}
	})
	return h.Condemned, h.err
}

func (h *Hold) Need(ctx context.Context) error {
	_, err := h.Take(ctx)
	return err
}

func (h *Hold) look() (err error) {
	var all []*ledger.Condemnation
	if h.State, all, err = h.Job.readCondemned(h.Ctx); err != nil {
		return err
	}
	if err := h.Job.checkRetired(h.Ctx, h.State); err != nil {
		return err
	}
	if h.Parent != "" && !h.State.Holds(h.Parent) {
		return ErrOvertaken
	}
	h.Condemned = ledger.Keys{}
	for _, c := range all {
		if maps.Copy(h.Condemned, c.Objects); c.Damage != nil {
			h.Job.Opt.Warnf("the record of an unfinished prune is unreadable, and the next prune will replace it: %w", c.Damage)
		}
	}
	return nil
}

// readCondemned lists the ledger and reads the condemnations in it.
func (v *Vault) readCondemned(ctx context.Context) (s *ledger.State, all []*ledger.Condemnation, err error) {
	for range 2 * OvertakenAttempts {
		if s, err = v.Ledger.Read(ctx); err != nil {
			return nil, nil, err
		}
		if all, err = v.Condemnations(ctx, s); !errors.Is(err, objectio.ErrMissing) {
			return s, all, err
		}
	}
	return nil, nil, ErrOvertaken
}

func (v *Vault) Condemnations(ctx context.Context, s *ledger.State) ([]*ledger.Condemnation, error) {
	all, err := v.Ledger.Condemnations(ctx, s)
	if slices.ContainsFunc(all, func(c *ledger.Condemnation) bool { return c.Damage != nil }) {
		err = v.CheckRekeyed(ctx)
	}
	return all, err
}

// Others lists the ledger again. It returns the test for what another running job may have
// written or a prune has condemned, and a state that has only those jobs' leases.
func (h *Hold) Others(ctx context.Context) (*ledger.State, func(backend.Object) bool, error) {
	now, err := h.Job.Ledger.Read(ctx)
	if err != nil {
		return nil, nil, err
	}
	delete(now.Leases, h.lease.ID())
	now.Leases, err = h.Job.Ledger.LiveLeases(ctx, now, false)
	return now, func(o backend.Object) bool { return ledger.MayBeTheirs(now.Leases, o) || h.Condemned.Has(o.Name) }, err
}

func (h *Hold) Release() {
	if h.lease != nil {
		h.lease.Release(h.Ctx)
	}
}

// Check fails if a prune has taken the job for dead.
func (h *Hold) Check() error {
	intact, err := h.lease.Intact(h.Ctx)
	if err == nil && !intact {
		return ErrOvertaken
	}
	return err
}

func (h *Hold) NewSink() *pagestore.Sink { return h.Job.Pages.NewSink(h.Ctx, h.Need) }

func (h *Hold) NewTree(sink *pagestore.Sink) *manifest.Writer {
	return manifest.NewWriter(sink, crypt.Derive(h.Job.Keys.Ring.NameKey, "-pageCuts"), h.Job.Tuning.PageEntries)
}

// RestartSequence is above every number that counting from 1 reaches.
const RestartSequence = 1_000_000_000

func (h *Hold) nextSequence(folder string) uint64 {
	// Anyone who can write can claim a number after which no other fits in a name. The limit rises
	// faster than backups count, so they stay below it even after a false number that is just under it.
	limit, next := uint64(max(h.Job.Tuning.Now().UnixMicro(), 1e15)), uint64(1)
	tag := h.Job.Ledger.FolderTag(folder)
	for _, row := range h.State.Rows {
		switch {
		case row.Folder != tag:
		case row.Sequence < limit:
			next = row.Sequence + 1
		case row.Stored:
			h.Job.Opt.Warning(hint.With(fmt.Errorf("revision %s has a false sequence number, and will pass for the latest of %s", row.ID, folder),
				"run: quire forget %s %s", h.Job.Opt.Argument(), row.ID))
		}
	}
	if !h.State.Begun { // Lost revisions may come back from a copy, and must not pass for newer.
		return max(next, uint64(max(h.Job.Tuning.Now().Unix(), RestartSequence)))
	}
	return next
}

// Commit makes rev, whose contents and pages have been sent, the folder's next revision.
func (h *Hold) Commit(rev *manifest.Revision) error {
	ctx, j := h.Ctx, h.Job
	if err := h.Need(ctx); err != nil {
		return err
	}
	if err := j.Seal(ctx, h.Condemned); err != nil {
		return err
	}
	if err := j.Store.Flush(ctx); err != nil {
		return err
	}
	if err := h.Check(); err != nil {
		return err
	}
	rev.ID, rev.Sequence, rev.Key = ledger.NewID(), h.nextSequence(string(rev.Folder)), j.Keys.Slot
	row, err := j.Ledger.Commit(ctx, j.Cache, rev)
	if err != nil {
		return err
	}
	// This machine may have slept between the last check and the commit.
	if err := h.Check(); err != nil {
		if errors.Is(err, ErrOvertaken) {
			_, _ = j.Ledger.Forget(ctx, []*ledger.Row{row}) // If it stays it is unconfirmed, and nothing trusts it.
		}
		return err
	}
	if err := j.Ledger.Confirm(ctx, row); err != nil {
		return err
	}
	row.Confirmed = true
	j.RememberState([]*ledger.Row{row}, false)
	return nil
}

// Holding runs step in a job of its own, under a lease.
func (v *Vault) Holding(ctx context.Context, needs Needs, step func(context.Context, *Hold) error) error {
	_, err := Again(func() (struct{}, error) {
		j, err := v.Start(ctx, needs)
		if err != nil {
			return struct{}{}, err
		}
		defer j.Close()
		h := &Hold{Job: j, Ctx: ctx}
		defer h.Release()
		return struct{}{}, step(ctx, h)
	})
	return err
}
