package rewind

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// The stages of a recovery. What a revision needs is back before it, and what a later one needs is hidden after it.
const (
	restoreContents = iota
	restoreLog
	hideLog
	restoreKeyFile
	hideRest
	stages
)

// step is a version to copy back, or with only a name, one to hide.
type step = bucket.Version

// plan is all that differs between a bucket and its past.
type plan struct {
	Result
	bucket         *history.Bucket
	steps          [stages][]step
	laterRevisions []object.RevisionName
	// covered has, for each name that is copied back or healed, the id of the version or marker that was on top.
	covered map[string]string
}

func makePlan(ctx context.Context, past *history.Past) (*plan, error) {
	p := &plan{bucket: past.Bucket, covered: map[string]string{}}
	unseen := maps.Clone(past.Own)
	for h, err := range past.Bucket.Histories(ctx, "") {
		if err != nil {
			return nil, err
		}
		if h[0].Modified.After(p.Undo) {
			p.Undo = h[0].Modified
		}
		name, current, wanted := h[0].Name, h.Current(), past.Shown(h)
		kind := object.KindOf(name)
		inLog, isRevision := kind.InLog(), kind == object.Revision
		// Another job may have stored what the past's revisions now need, or deleted the key file that the past shows.
		known := past.Own[name]
		if delete(unseen, name); (kind == object.KeyFile || kind == object.KeyRecord) && (known == nil || known[0].ID != h[0].ID) || known == nil && isOthersEntry(past, object.Parse(name)) {
			return nil, fmt.Errorf("nothing was changed, because %w", interfered("stored", name))
		}
		// A machine may have seen a revision in its spare alone.
		original := object.Parse(name)
		if original.Kind == object.Revision && len(past.Own[original.Text].Until(past.At)) == 0 && wanted == nil {
			p.laterRevisions = append(p.laterRevisions, original.Revision)
		}
		// A copy of a lease would be a new one, and the record of an earlier recovery stays true.
		if (kind == object.Lease || kind == object.Clock) && !history.Same(current, wanted) {
			wanted = nil
		}
		stays := original.Kind == object.Reserve || (original.Kind == object.RecoveryDate || original.Kind == object.Recovery) && past.Own[original.Text].First() != nil
		if stays && wanted == nil {
			wanted = h.First()
		}
		switch {
		case wanted == nil && current == nil, history.Same(current, wanted):
		case wanted == nil:
			if p.Hidden++; isRevision {
				p.RevisionsHidden++
			}
			p.add(pick(inLog, hideLog, hideRest), step{Object: backend.Object{Name: name}, Marker: true})
		default:
			p.Restored, p.BytesRestored = p.Restored+1, p.BytesRestored+wanted.Size
			p.covered[name] = h[0].ID
			p.add(pick(name == object.KeyFileName, restoreKeyFile, pick(inLog, restoreLog, restoreContents)), *wanted)
		}
	}
	if err := checkNotDeleted(past, unseen); err != nil {
		return nil, fmt.Errorf("nothing was changed, because %w", err)
	}
	return p, nil
}

func pick(condition bool, yes, no int) int {
	if condition {
		return yes
	}
	return no
}

func (p *plan) add(stage int, s step) { p.steps[stage] = append(p.steps[stage], s) }

func (p *plan) carryOut(ctx context.Context, v *session.Vault) error {
	meter, stop := v.Report.Watch()
	defer stop()
	meter.TotalFiles.Store(p.Restored + p.Hidden)
	meter.TotalBytes.Store(p.BytesRestored)
	for _, steps := range p.steps {
		err := bucket.Each(ctx, steps, func(ctx context.Context, s step) error {
			defer meter.Files.Add(1)
			defer meter.Bytes.Add(s.Size)
			if s.Marker {
				return p.bucket.Hide(ctx, s.Name)
			}
			err := p.bucket.Revive(ctx, s)
			if errors.Is(err, errors.ErrUnsupported) {
				return p.sendAgain(ctx, s)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return p.hideLeases(ctx)
}

// hideLeases makes every running job start again, since what it has stored or adopted may be hidden by now.
func (p *plan) hideLeases(ctx context.Context) error {
	leases, err := objectio.List(ctx, p.bucket, object.LeasePrefix)
	if err != nil {
		return err
	}
	return bucket.Each(ctx, leases, func(ctx context.Context, o backend.Object) error { return p.bucket.Hide(ctx, o.Name) })
}

// checkDone fails unless all that the past has was in place at a moment, and no other job has added to the log: that may build on what is hidden.
// Whatever someone had changed since the plan was made would otherwise pass for the owner's wish.
func (p *plan) checkDone(ctx context.Context, past *history.Past, at time.Time) error {
	unseen := maps.Clone(past.Own)
	for h, err := range p.bucket.Histories(ctx, "") {
		if err != nil {
			return err
		}
		name := h[0].Name
		if delete(unseen, name); past.Own[name] == nil && isOthersEntry(past, object.Parse(name)) {
			return interfered("stored", name)
		}
		if !isSettled(name) {
			continue
		}
		h = h.Until(at)
		current, wanted := h.Current(), past.Shown(h)
		if wanted == nil && current != nil && isOthersEntry(past, object.Parse(name)) {
			return interfered("stored", name)
		}
		// What the recovery has stored need not have the digest of the past's version, but then it is the only one on top of what it covered.
		covered, copied := p.covered[name]
		if wanted == nil || history.Same(current, wanted) || copied && current != nil && len(h) > 1 && h[1].ID == covered {
			continue
		}
		return interfered("hid or replaced", name)
	}
	return checkNotDeleted(past, unseen)
}

// checkNotDeleted takes what the past has, and a later listing has not shown.
func checkNotDeleted(past *history.Past, unseen map[string]history.History) error {
	for name, h := range unseen {
		if isSettled(name) && past.Shown(h) != nil {
			return interfered("deleted", name)
		}
	}
	return nil
}

// isSettled is true of what must be as the past has it. The keys are not, since the recovery may have published them anew.
func isSettled(name string) bool {
	kind := object.KindOf(name)
	return history.Lasting(name) && kind != object.KeyFile && kind != object.KeyRecord
}

// isOthersEntry is true of what a job adds to the log, unless it only shows that the job runs, or a recovery writes the like.
func isOthersEntry(past *history.Past, name object.Name) bool {
	switch name.Kind {
	case object.Lease, object.Clock, object.RecoveryDate, object.Recovery:
		return false
	case object.Forgetting: // A recovery forgets only revisions that never were.
		return past.Own[name.Revision.Name()] != nil || past.Own[name.Text] != nil
	}
	return name.Kind.InLog()
}

func interfered(how, name string) error {
	return hint.With(fmt.Errorf("someone %s %s while it ran", how, name), "stop other jobs, revoke the storage credentials that may have been stolen, and run the same command again")
}

// sendAgain is for a store that cannot copy.
func (p *plan) sendAgain(ctx context.Context, v bucket.Version) error {
	body, err := p.bucket.Read(ctx, v, 0, -1)
	if err != nil {
		return err
	}
	defer body.Close()
	if v.Size <= backend.MaxPut {
		data := make([]byte, v.Size)
		if _, err := io.ReadFull(body, data); err != nil {
			return err
		}
		return p.bucket.Put(ctx, v.Name, data, backend.PutOptions{})
	}
	u, err := p.bucket.Begin(ctx, v.Name, v.Size, backend.PutOptions{})
	if err != nil {
		return err
	}
	defer func() { _ = u.Abort(ctx) }() // A prune clears what stays.
	part := make([]byte, u.PartSize())
	for n, left := 0, v.Size; left > 0; n, left = n+1, left-u.PartSize() {
		part = part[:min(left, u.PartSize())]
		if _, err := io.ReadFull(body, part); err != nil {
			return err
		}
		if err := u.Put(ctx, n, part); err != nil {
			return err
		}
	}
	return u.Commit(ctx)
}
