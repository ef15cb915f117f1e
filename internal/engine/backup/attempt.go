package sync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	capture "github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// massChangeFloor is the fewest files of which "most" means anything.
const massChangeFloor = 5

// backup is one attempt to commit a revision.
type backup struct {
	*job
	asked BackupOptions
	// origin is "" for a stream.
	folder, origin string

	// parent is empty if the folder is new.
	parent *manifest.Revision
	// doubtful is set if the parent's own backup never confirmed it, and superseded
	// if a newer revision is unreadable.
	doubtful, superseded bool

	hold    *hold
	sink    *pagestore.Sink
	meter   *meter
	skipped int64
	// fail ends the run from a step that cannot return an error.
	fail context.CancelCauseFunc
}

type captureFunc func(context.Context, *capture.Job) (capture.Result, error)

func (b *backup) run(ctx context.Context, v *Vault, read captureFunc) (_ BackupResult, err error) {
	if !manifest.ValidFolder(b.folder) {
		return BackupResult{}, hint.Errorf(ErrInvalid, "%q cannot name a folder: it must be one element of a path", b.folder)
	}
	needs := jobOptions{writes: backend.Write, damage: true}
	if b.asked.DryRun {
		needs.writes = 0
	}
	if b.job, err = v.start(ctx, needs); err != nil {
		return BackupResult{}, err
	}
	defer b.close()
	if err := b.findParent(ctx); err != nil {
		return BackupResult{}, err
	}
	var stop func()
	b.meter, stop = v.opt.watch()
	defer stop()
	ctx, b.fail = context.WithCancelCause(ctx)
	defer b.fail(nil)
	b.hold = &hold{job: b.job, ctx: ctx, parent: b.parent.ID}
	defer b.hold.release()

	result, err := b.captureAndCommit(ctx, read)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if errors.Is(err, capture.ErrEmptied) {
		what, doubt := b.origin, "is the disk mounted?"
		if b.origin == "" {
			what, doubt = "the stream", "did the program that writes it fail?"
		}
		err = hint.With(fmt.Errorf("%s is empty, and was not last time", what), "%s If it is meant to be empty, add --allow-empty", doubt)
	}
	if err == nil && b.skipped > 0 {
		err = hint.Errorf(ErrIncomplete, "%s: %s could not be backed up whole", b.folder, count(b.skipped, "path"))
	}
	return result, err
}

func (b *backup) captureAndCommit(ctx context.Context, read captureFunc) (BackupResult, error) {
	rev := b.newRevision()
	job, err := b.newCapture(ctx)
	if err != nil {
		return BackupResult{}, err
	}
	if job.Moves != nil {
		defer job.Moves.Close()
	}
	found, err := read(ctx, job)
	if rev.Totals = found.Totals; err == nil && found.Files+found.Directories == 0 {
		// The source is one file, and no earlier version stands in for it.
		err = fmt.Errorf("%s could not be read, so nothing was committed", b.origin)
	}
	if !b.asked.DryRun {
		err = b.finishWriting(ctx, job, rev, err)
	}
	if err != nil {
		return BackupResult{}, err
	}
	changed := found.Differs || b.outdates(rev)
	if !changed {
		rev = b.parent
	} else if !b.asked.DryRun {
		if err := b.hold.commit(rev); err != nil {
			return BackupResult{}, err
		}
	}
	if !b.asked.DryRun {
		job.Committed()
		b.sink.DropUnused()
	}
	before := b.parent.Totals.Files
	return BackupResult{
		Revision: revisionOf(rev), Changed: changed, FilesSkipped: b.skipped, BytesRead: b.meter.Read.Load(),
		FilesNew: found.New, FilesChanged: found.Changed, FilesUnchanged: found.Unchanged, FilesRemoved: found.Removed,
		MassChange: before >= massChangeFloor && 2*(found.Rewritten+found.Removed-found.Moved) > before,
	}, nil
}

func (b *backup) newRevision() *manifest.Revision {
	return &manifest.Revision{
		Folder: manifest.Raw(b.folder), Host: manifest.Raw(thisHost()), Origin: manifest.Raw(b.origin), Parent: b.parent.ID,
		Time: b.tuning.Now(), Message: manifest.Raw(b.asked.Message),
		Filters: manifest.Filters{
			Exclude: convert[manifest.Raw](b.asked.Exclude), Include: convert[manifest.Raw](b.asked.Include),
			LargerThan: max(b.asked.ExcludeLargerThan, 0), OneFileSystem: b.asked.OneFileSystem, Listed: b.asked.Only != nil,
		},
	}
}

func convert[To, From ~string](from []From) (to []To) {
	for _, s := range from {
		to = append(to, To(s))
	}
	return to
}

// outdates reports whether rev is needed although no file has changed.
func (b *backup) outdates(rev *manifest.Revision) bool {
	p := b.parent
	return b.doubtful || b.superseded || rev.Host != p.Host || rev.Origin != p.Origin || !reflect.DeepEqual(rev.Filters, p.Filters) ||
		!b.asked.DryRun && (!rev.Entries.Equal(p.Entries) || !rev.Skipped.Equal(p.Skipped))
}

func (b *backup) newCapture(ctx context.Context) (*capture.Job, error) {
	compression, err := parseCompression(b.asked.Compression)
	if err != nil {
		return nil, err
	}
	job := &capture.Job{
		Folder: b.folder, Parent: b.parent.Entries.Cursor(b.pages), ParentEntries: b.parent.Totals.Files + b.parent.Totals.Directories,
		Deduplicates: b.contents.Deduplicates(), Flush: b.store.Flush,
		Cache: b.cache, Trail: b.ledger.FolderTag(b.folder + "/" + b.origin), Tuning: b.tuning,
		Checksum: b.asked.Checksum, AllowEmpty: b.asked.AllowEmpty, Counters: &b.meter.Counters,
		Superseded: func(context.Context, *manifest.Entry) error { return nil },
		Warn:       b.opt.warn,
		Problem: func(path string, err error) {
			b.skipped++
			b.opt.problem(manifest.Join(cmp.Or(b.origin, b.folder), path), err)
		},
	}
	if b.asked.Change != nil {
		job.Change = func(p manifest.Pair) {
			b.asked.Change(changeOf(b.parent, &manifest.Revision{Folder: manifest.Raw(b.folder)}, p))
		}
	}
	if b.asked.DryRun {
		return job, nil
	}
	b.sink = b.hold.newSink()
	job.Entries, job.Skipped = b.hold.newTree(b.sink), b.hold.newTree(b.sink)
	job.Contents = b.contents.NewWriter(ctx, layout.WriteOptions{Folder: b.folder, Compression: compression, Lease: b.hold.take, Pages: b.sink})
	return job, b.inherit(ctx, job)
}

// finishWriting sends what is left, or after a failure waits for what is on its way.
func (b *backup) finishWriting(ctx context.Context, job *capture.Job, rev *manifest.Revision, err error) error {
	if err == nil {
		rev.Entries, err = job.Entries.Finish(ctx)
	}
	if err == nil {
		rev.Skipped, err = job.Skipped.Finish(ctx)
	}
	if err != nil {
		_, _ = job.Contents.Wait(), b.sink.Wait() // The first failure is the one to report.
		return err
	}
	closed := make(chan error, 1)
	go func() { closed <- b.sink.Close() }()
	return cmp.Or(job.Contents.Close(), <-closed)
}

// rows returns the folder's revisions, oldest first.
func (b *backup) rows() []*ledger.Row { return b.state.Folder(b.ledger.FolderTag(b.folder)) }
