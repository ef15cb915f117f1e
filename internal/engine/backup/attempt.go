package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/pagestore"
)

// massChangeFloor is the fewest files of which "most" means anything.
const massChangeFloor = 5

// attempt is one attempt to commit a revision.
type attempt struct {
	*session.Job
	asked Options
	// origin is "" for a stream.
	folder, origin string

	// parent is empty if the folder is new.
	parent *manifest.Revision
	// doubtful is set if the parent's own backup never confirmed it, and superseded
	// if a newer revision is unreadable.
	doubtful, superseded bool

	hold    *session.Hold
	sink    *pagestore.Sink
	meter   *session.Meter
	skipped int64
	// fail ends the run from a step that cannot return an error.
	fail context.CancelCauseFunc
}

type captureFunc func(context.Context, *pipeline) (findings, error)

func (b *attempt) run(ctx context.Context, v *session.Vault, read captureFunc) (_ Result, err error) {
	if !manifest.ValidFolder(b.folder) {
		return Result{}, hint.Errorf(session.ErrInvalid, "%q cannot name a folder: it must be one element of a path", b.folder)
	}
	needs := session.Needs{Writes: backend.Write, Damage: true}
	if b.asked.DryRun {
		needs.Writes = 0
	}
	if b.Job, err = v.Start(ctx, needs); err != nil {
		return Result{}, err
	}
	defer b.Close()
	if err := b.findParent(ctx); err != nil {
		return Result{}, err
	}
	var stop func()
	b.meter, stop = v.Opt.Watch()
	defer stop()
	ctx, b.fail = context.WithCancelCause(ctx)
	defer b.fail(nil)
	b.hold = &session.Hold{Job: b.Job, Ctx: ctx, Parent: b.parent.ID}
	defer b.hold.Release()

	result, err := b.captureAndCommit(ctx, read)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if errors.Is(err, errEmptied) {
		what, doubt := b.origin, "is the disk mounted?"
		if b.origin == "" {
			what, doubt = "the stream", "did the program that writes it fail?"
		}
		err = hint.With(fmt.Errorf("%s is empty, and was not last time", what), "%s If it is meant to be empty, add --allow-empty", doubt)
	}
	if err == nil && b.skipped > 0 {
		err = hint.Errorf(session.ErrIncomplete, "%s: %s could not be backed up whole", b.folder, human.Count(b.skipped, "path"))
	}
	return result, err
}

func (b *attempt) captureAndCommit(ctx context.Context, read captureFunc) (Result, error) {
	rev := b.newRevision()
	line, err := b.newCapture(ctx)
	if err != nil {
		return Result{}, err
	}
	if line.Moves != nil {
		defer line.Moves.Close()
	}
	found, err := read(ctx, line)
	if rev.Totals = found.Totals; err == nil && found.Files+found.Directories == 0 {
		// The source is one file, and no earlier version stands in for it.
		err = fmt.Errorf("%s could not be read, so nothing was committed", b.origin)
	}
	if !b.asked.DryRun {
		err = b.finishWriting(ctx, line, rev, err)
	}
	if err != nil {
		return Result{}, err
	}
	changed := found.Differs || b.outdates(rev)
	if !changed {
		rev = b.parent
	} else if !b.asked.DryRun {
		if err := b.hold.Commit(rev); err != nil {
			return Result{}, err
		}
	}
	if !b.asked.DryRun {
		line.Committed()
		b.sink.DropUnused()
	}
	before := b.parent.Totals.Files
	return Result{
		Revision: manifest.DescribeRevision(rev), Changed: changed, FilesSkipped: b.skipped, BytesRead: b.meter.Read.Load(),
		FilesNew: found.New, FilesChanged: found.Changed, FilesUnchanged: found.Unchanged, FilesRemoved: found.Removed,
		MassChange: before >= massChangeFloor && 2*(found.Rewritten+found.Removed-found.Moved) > before,
	}, nil
}

func (b *attempt) newRevision() *manifest.Revision {
	return &manifest.Revision{
		Folder: manifest.Raw(b.folder), Host: manifest.Raw(session.ThisHost()), Origin: manifest.Raw(b.origin), Parent: b.parent.ID,
		Time: b.Tuning.Now(), Message: manifest.Raw(b.asked.Message),
		Filters: manifest.Filters{
			Exclude: manifest.Convert[manifest.Raw](b.asked.Exclude), Include: manifest.Convert[manifest.Raw](b.asked.Include),
			LargerThan: max(b.asked.ExcludeLargerThan, 0), OneFileSystem: b.asked.OneFileSystem, Listed: b.asked.Only != nil,
		},
	}
}

// outdates reports whether rev is needed although no file has changed.
func (b *attempt) outdates(rev *manifest.Revision) bool {
	p := b.parent
	return b.doubtful || b.superseded || rev.Host != p.Host || rev.Origin != p.Origin || !reflect.DeepEqual(rev.Filters, p.Filters) ||
		!b.asked.DryRun && (!rev.Entries.Equal(p.Entries) || !rev.Skipped.Equal(p.Skipped))
}

func (b *attempt) newCapture(ctx context.Context) (*pipeline, error) {
	compression, err := parseCompression(b.asked.Compression)
	if err != nil {
		return nil, err
	}
	line := &pipeline{
		Folder: b.folder, Parent: b.parent.Entries.Cursor(b.Pages), ParentEntries: b.parent.Totals.Files + b.parent.Totals.Directories,
		Deduplicates: b.Contents.Deduplicates(), Flush: b.Store.Flush,
		Cache: b.Cache, Trail: b.Ledger.FolderTag(b.folder + "/" + b.origin), Tuning: b.Tuning,
		Checksum: b.asked.Checksum, AllowEmpty: b.asked.AllowEmpty, Counters: b.meter,
		Superseded: func(context.Context, *manifest.Entry) error { return nil },
		Warn:       b.Opt.Warning,
		Problem: func(path string, err error) {
			b.skipped++
			b.Opt.TellProblem(manifest.Join(cmp.Or(b.origin, b.folder), path), err)
		},
	}
	if b.asked.Change != nil {
		line.Change = func(p manifest.Pair) {
			b.asked.Change(manifest.DescribeChange(b.parent, &manifest.Revision{Folder: manifest.Raw(b.folder)}, p))
		}
	}
	if b.asked.DryRun {
		return line, nil
	}
	b.sink = b.hold.NewSink()
	line.Entries, line.Skipped = b.hold.NewTree(b.sink), b.hold.NewTree(b.sink)
	line.Contents = b.Contents.NewWriter(ctx, layout.WriteOptions{Folder: b.folder, Compression: compression, Lease: b.hold.Take, Pages: b.sink})
	return line, b.inherit(ctx, line)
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
func (b *attempt) rows() []*ledger.Row { return b.State.Folder(b.Ledger.FolderTag(b.folder)) }
