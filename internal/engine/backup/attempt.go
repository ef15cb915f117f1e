package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/throttle"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// attempt is one attempt to commit a revision.
type attempt struct {
	// series is nil for a replay.
	series *Series
	view   *session.View
	asked  Options
	// The source is read at path, and comes back at origin. Both are "" for a stream.
	folder, origin, path string
	rules                pattern.Rules
	filters              manifest.Filters
	// changed, if not nil, has the only paths that are scanned, and partial is then set once the parent is known.
	changed []string
	partial *partial

	// parent is empty if the folder is new, and its row is then nil.
	parent    *manifest.Revision
	parentRow *ledger.Row
	// later, for a revision that is dated before the latest, is the one after it, if that can be built on.
	later    *manifest.Revision
	laterRow *ledger.Row
	// replayed is set if the tree is not on a disk, and is no stream.
	replayed bool
	// doubtful is set if the parent's own backup never confirmed it, and superseded
	// if a newer revision is unreadable or not to be built on, or if only a lock or a pin has kept the parent.
	doubtful, superseded bool

	lease   *session.Lease
	sink    *pagestore.Sink
	meter   *report.Meter
	skipped *atomic.Int64
	// fail ends the run from a step that cannot return an error.
	fail context.CancelCauseFunc
}

// clockSlack is how far ahead of this machine's clock a given time may be.
const clockSlack = 5 * time.Minute

type captureFunc func(context.Context, *pipeline) (findings, error)

func (b *attempt) run(ctx context.Context, read captureFunc) (result Result, err error) {
	v := b.series.vault
	if err := b.checkFolder(); err != nil {
		return Result{}, err
	}
	if b.asked.Time.After(v.Tuning.Now().Add(clockSlack)) {
		return Result{}, hint.Errorf(report.ErrInvalid, "a revision cannot be dated %s, which is in the future", b.asked.Time.Format(time.DateTime))
	}
	job := b.store
	if b.asked.DryRun {
		job = b.preview
	}
	round, err := b.series.roundFor(ctx, b)
	if err != nil {
		return Result{}, err
	}
	b.view = round.view
	defer func() {
		if err != nil && result.Revision.Folder == "" { // The view may count on contents that were never stored.
			b.series.Close()
		}
	}()
	if err := b.chooseFolder(ctx); err != nil {
		return Result{}, err
	}
	// A prune need not have kept a doubtful parent's pages, and an earlier source may have listed the index before the lease was taken.
	if b.doubtful && len(round.committed) > 0 {
		return Result{}, report.ErrOvertaken
	}
	if b.changed != nil && !b.mayBePartial() {
		return Result{}, errNeedsAll
	}
	result, err = b.watched(ctx, func(ctx context.Context) (Result, error) { return job(ctx, read) })
	if errors.Is(err, errEmptied) {
		what, doubt := b.path, "is the disk mounted?"
		if b.origin == "" {
			what, doubt = "the stream", "did the program that writes it fail?"
		}
		err = v.Report.With(fmt.Errorf("%s is empty, and was not last time", what), report.AllowEmpty, doubt)
	}
	if errors.Is(err, errRootUnmounted) {
		err = v.Report.With(fmt.Errorf("%s: %w", b.path, err), report.MountOrAllowEmpty)
	}
	return result, err
}

func (b *attempt) checkFolder() error {
	if !manifest.ValidFolder(b.folder) {
		return hint.Errorf(report.ErrInvalid, "%q cannot name a folder: it must be one element of a path", b.folder)
	}
	return nil
}

// watched runs job with a meter, and with a context that b.fail ends.
func (b *attempt) watched(ctx context.Context, job func(context.Context) (Result, error)) (Result, error) {
	var stop func()
	b.meter, stop = b.view.Report.Watch()
	b.skipped = new(atomic.Int64)
	defer stop()
	ctx, b.fail = context.WithCancelCause(throttle.WithBacklog(ctx, &b.meter.Backlog))
	defer b.fail(nil)

	result, err := job(ctx)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err == nil && b.skipped.Load() > 0 {
		err = hint.Errorf(report.ErrIncomplete, "%s: %s could not be backed up whole", b.folder, human.Count(b.skipped.Load(), "path"))
	}
	return result, err
}

// store captures the source, and commits it unless the parent still stands.
func (b *attempt) store(ctx context.Context, read captureFunc) (Result, error) {
	round := b.series.round
	b.lease = round.lease.On(b.parentRow)
	line, rev := b.newPipeline(), b.newRevision()
	if err := b.connect(ctx, line); err != nil {
		return Result{}, err
	}
	defer line.Moves.Close()
	found, err := b.capture(ctx, line, rev, read)
	if err = b.finishWriting(ctx, line, rev, err); err != nil {
		return Result{}, err
	}
	if rev.Mounts = line.Mounts.found(); b.partial != nil {
		if err := b.partial.widen(b.parent, rev, &found); err != nil {
			return Result{}, err
		}
	}
	var alarms []alarm
	if !found.Differs && !b.outdates(rev) && rev.Entries.Equal(b.parent.Entries) && rev.Skipped.Equal(b.parent.Skipped) {
		rev = b.parent
	} else if alarms, err = b.commit(ctx, rev, found); err != nil {
		return Result{}, err
	}
	round.committed[b.folder] = rev != b.parent
	round.own = append(round.own, &manifest.Revision{Folder: rev.Folder, Host: rev.Host})
	line.Committed()
	b.sink.DropUnused()
	return b.result(rev, found, alarms), nil
}

func (b *attempt) capture(ctx context.Context, line *pipeline, rev *manifest.Revision, read captureFunc) (findings, error) {
	found, err := read(ctx, line)
	if rev.Totals = found.Totals; err == nil && found.Files+found.Directories == 0 && b.partial == nil {
		// The source is one file, and no earlier version stands in for it.
		err = fmt.Errorf("%s could not be read, so nothing was committed", b.origin)
	}
	return found, err
}

func (b *attempt) commit(ctx context.Context, rev *manifest.Revision, found findings) (alarms []alarm, err error) {
	if b.raisesAlarms() {
		alarms, err = b.judgeChange(ctx, rev, found)
	}
	if err == nil {
		err = b.pin(ctx, alarms)
	}
	if err == nil {
		err = b.checkStillFree(ctx)
	}
	switch {
	case err != nil:
	case b.asked.Time.IsZero():
		err = commit.Revision(ctx, b.lease, rev)
	default:
		err = commit.Dated(ctx, b.lease, rev, rev.Time)
	}
	return alarms, err
}

// raisesAlarms is false for a revision that is dated in the past: what changed then is not under way now.
func (b *attempt) raisesAlarms() bool {
	return b.asked.Time.IsZero() || b.later == nil && b.view.Tuning.Now().Sub(b.asked.Time) < day
}

func (b *attempt) result(rev *manifest.Revision, found findings, alarms []alarm) Result {
	result := Result{
		Revision: manifest.DescribeRevision(rev), Changed: rev != b.parent, FilesSkipped: b.skipped.Load(), BytesRead: b.meter.Read.Load(),
		FilesNew: found.New, FilesChanged: found.Changed, FilesUnchanged: found.Unchanged, FilesRemoved: found.Removed,
	}
	if len(alarms) > 0 {
		result.MassChange, result.Alarm = true, alarms[0].what
	}
	return result
}

func (b *attempt) newRevision() *manifest.Revision {
	return &manifest.Revision{
		Folder: manifest.Raw(b.folder), Host: manifest.Raw(b.host()), Origin: manifest.Raw(b.origin), Parent: b.parent.ID,
		Time: cmp.Or(b.asked.Time, b.view.Tuning.Now()), Message: manifest.Raw(b.asked.Message), Filters: b.filters,
	}
}

// outdates reports whether rev is needed although no file has changed.
func (b *attempt) outdates(rev *manifest.Revision) bool {
	p := b.parent
	newHost := rev.Host != p.Host && (b.asked.Host != "" || !b.view.Memory.IsOwn(b.view.Ledger, p, b.host()))
	newMount := slices.ContainsFunc(rev.Mounts, func(m manifest.Mount) bool {
		return m.Path != "" && !slices.ContainsFunc(p.Mounts, func(was manifest.Mount) bool { return was.Path == m.Path })
	})
	return b.doubtful || b.superseded || newHost || newMount || rev.Origin != p.Origin || !reflect.DeepEqual(rev.Filters, p.Filters)
}

// newPipeline returns one that has yet to be told where to store.
func (b *attempt) newPipeline() *pipeline {
	w := b.view
	return &pipeline{
		Folder: b.folder, Parent: b.parent.Entries.Cursor(w.Pages), ParentEntries: b.parent.Totals.Files + b.parent.Totals.Directories,
		Cache: w.Cache, Trail: w.Ledger.FolderTag(b.folder + "/" + b.origin), Tuning: w.Tuning,
		Checksum: b.asked.Checksum, AllowEmpty: b.asked.AllowEmpty, StoresHoles: !w.Contents.Deduplicates(), Counters: b.meter, observer: b,
		Lookup: func(ctx context.Context, path string) (*manifest.Entry, error) {
			return b.parent.Entries.Cursor(w.Pages).Find(ctx, path)
		},
	}
}

// connect makes line store in the vault.
func (b *attempt) connect(ctx context.Context, line *pipeline) error {
	compression, err := parseCompression(b.asked.Compression)
	if err != nil {
		return err
	}
	w := b.view
	b.sink = commit.NewSink(ctx, b.lease)
	entries, skipped := commit.NewTree(w, b.sink), commit.NewTree(w, b.sink)
	entries.Follow(w.Pages, b.parent.Entries, line.ParentEntries)
	if line.Entries, line.Skipped = entries, skipped; b.changed != nil {
		b.narrow(ctx, line, entries, skipped)
	}
	line.Contents = w.Contents.NewWriter(ctx, layout.WriteOptions{Folder: b.folder, Compression: compression, Lease: b.lease.Take, Pages: b.sink})
	line.Deduplicates, line.Notes = w.Contents.Deduplicates(), w.Cache
	return b.inherit(ctx, line)
}

// Problem and what follows make an attempt its pipeline's observer.
func (b *attempt) Problem(path string, err error) {
	b.skipped.Add(1)
	b.view.Report.Problem(manifest.Join(cmp.Or(b.path, b.folder), path), err)
}

func (b *attempt) Warn(err error) { b.view.Report.Warn(err) }

func (b *attempt) Change(p manifest.Pair) {
	if b.asked.Change != nil {
		b.asked.Change(manifest.DescribeChange(b.parent, &manifest.Revision{Folder: manifest.Raw(b.folder)}, p))
	}
}

func (b *attempt) LeftOut(path string) {
	if b.asked.LeftOut != nil {
		b.asked.LeftOut(path)
	}
}

func (b *attempt) WasSecret(ctx context.Context, path string) bool {
	known, err := b.parent.Skipped.Cursor(b.view.Pages).Find(ctx, path)
	return err == nil && known != nil && known.Target == scan.ErrSecret.Error()
}

// SecretLeftOut speaks only the first time that a file is left out, so that scheduled runs stay quiet.
func (b *attempt) SecretLeftOut(ctx context.Context, path string, wasStored bool) {
	if b.WasSecret(ctx, path) {
		return
	}
	err := fmt.Errorf("%s is left out from now on: it %w", manifest.Join(cmp.Or(b.path, b.folder), path), scan.ErrSecret)
	if wasStored {
		err = fmt.Errorf("%w; earlier revisions have a checksum of it, so change that secret if this vault has or gets a write-only key", err)
	}
	b.view.Report.Warn(err)
}

// finishWriting sends what is left, or after a failure waits for what is on its way.
func (b *attempt) finishWriting(ctx context.Context, line *pipeline, rev *manifest.Revision, err error) error {
	if err == nil {
		rev.Entries, err = line.Entries.Finish(ctx)
	}
	if err == nil {
		rev.Skipped, err = line.Skipped.Finish(ctx)
	}
	if err != nil {
		_, _ = line.Contents.Wait(), b.sink.Wait() // The first failure is the one to report.
		return err
	}
	closed := make(chan error, 1)
	go func() { closed <- b.sink.Close() }()
	return cmp.Or(line.Contents.Close(), <-closed)
}

// rows returns the folder's revisions, oldest first.
func (b *attempt) rows() []*ledger.Row { return b.view.State.Folder(b.view.Ledger.FolderTag(b.folder)) }
