package sync

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// errOvertaken is a run that must start again, because what it built on may be gone.
var errOvertaken = errors.New("a prune or a forget overtook this run")

const overtakenAttempts = 4

// again runs attempt until no prune overtakes it.
func again[T any](attempt func() (T, error)) (result T, err error) {
	for range overtakenAttempts {
		if result, err = attempt(); !errors.Is(err, errOvertaken) {
			break
		}
	}
	return result, err
}

// hold is a job's lease, and what the job saw once it had it. The lease is taken only
// when it is first needed, so that a backup that finds no change writes nothing.
type hold struct {
	job *job
	ctx context.Context
	// parent is the id of the revision that the job builds on, if any.
	parent string

	once      sync.Once
	err       error
	lease     *ledger.Lease
	state     *ledger.State
	condemned ledger.Keys
}

// take returns the objects that must not be adopted. The lease lives as long as the
// job's context, whichever step asks for it.
func (h *hold) take(context.Context) (ledger.Keys, error) {
	h.once.Do(func() {
		if h.lease, h.err = h.job.ledger.TakeLease(h.ctx); h.err == nil {
			h.err = h.look()
		}
	})
	return h.condemned, h.err
}

func (h *hold) need(ctx context.Context) error {
	_, err := h.take(ctx)
	return err
}

func (h *hold) look() (err error) {
	var all []*ledger.Condemnation
	if h.state, all, err = h.job.readCondemned(h.ctx); err != nil {
		return err
	}
	if h.parent != "" && !h.state.Holds(h.parent) {
		return errOvertaken
	}
	h.condemned = ledger.Keys{}
	for _, c := range all {
		if maps.Copy(h.condemned, c.Objects); c.Damage != nil {
			h.job.opt.warnf("the record of an unfinished prune is unreadable, and the next prune will replace it: %w", c.Damage)
		}
	}
	return nil
}

// readCondemned lists the ledger and reads the condemnations in it.
func (v *Vault) readCondemned(ctx context.Context) (s *ledger.State, all []*ledger.Condemnation, err error) {
	for range 2 * overtakenAttempts {
		if s, err = v.ledger.Read(ctx); err != nil {
			return nil, nil, err
		}
		if all, err = v.condemnations(ctx, s); !errors.Is(err, objectio.ErrMissing) {
			return s, all, err
		}
	}
	return nil, nil, errOvertaken
}

func (v *Vault) condemnations(ctx context.Context, s *ledger.State) ([]*ledger.Condemnation, error) {
	all, err := v.ledger.Condemnations(ctx, s)
	if slices.ContainsFunc(all, func(c *ledger.Condemnation) bool { return c.Damage != nil }) {
		err = v.checkRekeyed(ctx)
	}
	return all, err
}

func (h *hold) release() {
	if h.lease != nil {
		h.lease.Release(h.ctx)
	}
}

// check fails if a prune has taken the job for dead.
func (h *hold) check() error {
	intact, err := h.lease.Intact(h.ctx)
	if err == nil && !intact {
		return errOvertaken
	}
	return err
}

func (h *hold) newSink() *pagestore.Sink { return h.job.pages.NewSink(h.ctx, h.need) }

func (h *hold) newTree(sink *pagestore.Sink) *manifest.Writer {
	return manifest.NewWriter(sink, crypt.Derive(h.job.keys.Ring.NameKey, "-pageCuts"), h.job.tuning.PageEntries)
}

// restartSequence is above every number that counting from 1 reaches.
const restartSequence = 1_000_000_000

func (h *hold) nextSequence(folder string) uint64 {
	next := h.state.LastSequence(h.job.ledger.FolderTag(folder)) + 1
	if !h.state.Begun { // Lost revisions may come back from a copy, and must not pass for newer.
		return max(next, uint64(max(h.job.tuning.Now().Unix(), restartSequence)))
	}
	return next
}

// commit makes rev, whose contents and pages have been sent, the folder's next revision.
func (h *hold) commit(rev *manifest.Revision) error {
	ctx, j := h.ctx, h.job
	if err := h.need(ctx); err != nil {
		return err
	}
	if err := j.store.Flush(ctx); err != nil {
		return err
	}
	if err := h.check(); err != nil {
		return err
	}
	rev.ID, rev.Sequence = ledger.NewID(), h.nextSequence(string(rev.Folder))
	row, err := j.ledger.Commit(ctx, j.cache, rev)
	if err != nil {
		return err
	}
	// This machine may have slept between the last check and the commit.
	if err := h.check(); err != nil {
		if errors.Is(err, errOvertaken) {
			_, _ = j.ledger.Forget(ctx, []*ledger.Row{row}) // If it stays it is unconfirmed, and nothing trusts it.
		}
		return err
	}
	if err := j.ledger.Confirm(ctx, row); err != nil {
		return err
	}
	row.Confirmed = true
	j.rememberState([]*ledger.Row{row}, false)
	return nil
}
