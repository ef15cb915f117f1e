package sync

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/tree/extract"
	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// RestoreOptions says what to restore, and where.
type RestoreOptions struct {
	// Paths are what to restore; none is every folder.
	Paths []string
	// At is the moment; "" is the latest.
	At string
	// Exclude and Include are patterns in gitignore syntax, relative to the folder.
	Exclude, Include []string

	// To is the directory in which each path arrives under its last element.
	To string
	// InPlace, instead of To, writes to the original paths.
	InPlace bool
	// Overwrite replaces what exists and differs. Without it that is kept and reported.
	Overwrite bool
	// Delete removes what the revision does not have, except what the backup left out
	// or could not read.
	Delete bool
	DryRun bool
	// Done, if set, is told of each path on disk that was, or in a dry run would be,
	// written or deleted. No two calls overlap.
	Done func(path string, deleted bool)
}

// RestoreResult counts files, which are everything but directories.
type RestoreResult struct {
	// FilesUnchanged were there already, and FilesKept were left although they differ.
	FilesRestored, FilesUnchanged, FilesKept, FilesDeleted, FilesFailed int64
	BytesRestored                                                       int64
}

// Restore writes files out exactly as they were backed up. A file appears under its name
// only once it is whole and checked, so an interrupted restore can simply be run again.
func (v *Vault) Restore(ctx context.Context, opt RestoreOptions) (RestoreResult, error) {
	if opt.InPlace == (opt.To != "") {
		return RestoreResult{}, hint.Errorf(ErrInvalid, "a restore goes either to a directory or in place")
	}
	r, err := v.startRestore(ctx, opt)
	if err != nil {
		return RestoreResult{}, err
	}
	defer r.close()
	dests, err := r.destinations()
	if err != nil {
		return RestoreResult{}, err
	}
	for i, tree := range r.trees {
		if err := r.write(ctx, tree, dests[i]); err != nil {
			return r.result, err
		}
	}
	err = r.problems.result("restored")
	if r.result.FilesKept > 0 && errors.Is(err, ErrIncomplete) && !opt.Overwrite {
		err = hint.With(err, "add --overwrite to replace what differs")
	}
	return r.result, err
}

// restore is one run of Restore or of Archive.
type restore struct {
	*job
	asked    RestoreOptions
	trees    []*selection
	problems *tally
	meter    *meter
	stop     func()

	mu     sync.Mutex
	result RestoreResult
}

func (v *Vault) startRestore(ctx context.Context, opt RestoreOptions) (*restore, error) {
	j, err := v.start(ctx, jobOptions{})
	if err != nil {
		return nil, err
	}
	r := &restore{job: j, asked: opt, problems: v.newTally()}
	r.meter, r.stop = v.opt.watch()
	if err := r.selectTrees(ctx); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *restore) close() {
	for _, tree := range r.trees {
		tree.reader.Close()
	}
	r.stop()
	r.job.close()
}

// destinations says where each tree goes, before any of them is written.
func (r *restore) destinations() (dests []string, err error) {
	taken := map[string]string{}
	for _, tree := range r.trees {
		dest := filepath.Join(r.asked.To, tree.name())
		if r.asked.InPlace {
			dest, err = originalPath(tree.top)
		} else if err = syscalls.CheckName(tree.name()); err != nil {
			err = fmt.Errorf("%s: %w", tree.top.Path, err)
		}
		if err != nil {
			return nil, err
		}
		if other, clash := taken[dest]; clash {
			return nil, hint.With(fmt.Errorf("%s and %s would both arrive as %s", other, tree.top.Path, dest), "restore them one at a time")
		}
		taken[dest], dests = tree.top.Path, append(dests, dest)
	}
	return dests, nil
}

func originalPath(top Entry) (string, error) {
	dest := filepath.FromSlash(string(top.rev.Origin))
	if !filepath.IsAbs(dest) {
		return "", hint.With(fmt.Errorf("%s has no original path on this system", top.Path), "restore it with --to DIR")
	}
	if top.entry.Path == "" {
		return dest, nil
	}
	for i, name := range strings.Split(top.entry.Path, "/") {
		// The folder itself was followed by the backup too. A link below it leads elsewhere.
		if info, err := os.Lstat(dest); i > 0 && err == nil && info.Mode()&(fs.ModeSymlink|fs.ModeIrregular) != 0 {
			return "", hint.With(fmt.Errorf("%s was a directory and is a link now", dest), "restore that directory with --overwrite, or use --to DIR")
		}
		if err := syscalls.CheckName(name); err != nil {
			return "", fmt.Errorf("%s: %w", top.Path, err)
		}
		dest = filepath.Join(dest, name)
	}
	return dest, nil
}

func (r *restore) write(ctx context.Context, tree *selection, dest string) (err error) {
	root := tree.top.entry.Path
	job := extract.Job{
		Root: root, Dest: dest, FollowDest: r.asked.InPlace && root == "",
		Entries: tree.entries(ctx), Contents: tree.reader,
		Overwrite: r.asked.Overwrite, DryRun: r.asked.DryRun, TempDir: r.cache.TempDir(),
		Wrote: func(bytes int64) { r.meter.Bytes.Add(bytes) },
		Report: func(e *manifest.Entry, outcome extract.Outcome, err error) error {
			return r.report(tree, e, outcome, err, func() string { return filepath.Join(dest, filepath.FromSlash(e.Path[min(len(root), len(e.Path)):])) })
		},
	}
	if r.asked.Delete && tree.whole {
		if job.Spare, err = r.sparing(ctx, tree, dest); errors.Is(err, ErrDamaged) {
			err = r.problems.add(tree.top.Path, fmt.Errorf("nothing is deleted there, since the list of skipped paths is lost: %w", err))
		}
		if job.Delete = job.Spare != nil; err != nil {
			return err
		}
	}
	return extract.Run(ctx, job)
}

func (r *restore) report(tree *selection, e *manifest.Entry, outcome extract.Outcome, err error, onDisk func() string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Kind != manifest.Directory {
		r.count(e, outcome)
	}
	if err != nil {
		return r.problems.add(fullPath(tree.top.rev, e.Path), err)
	}
	if outcome == extract.Written && e.Kind == manifest.File {
		r.problems.succeeded()
	}
	if r.asked.Done != nil && outcome != extract.Unchanged {
		r.asked.Done(onDisk(), outcome == extract.Deleted)
	}
	return nil
}

func (r *restore) count(e *manifest.Entry, outcome extract.Outcome) {
	switch outcome {
	case extract.Deleted:
		r.result.FilesDeleted++
		return
	case extract.Written:
		r.result.FilesRestored++
		r.result.BytesRestored += e.Size
	case extract.Unchanged:
		r.result.FilesUnchanged++
	case extract.Kept:
		r.result.FilesKept++
	default:
		r.result.FilesFailed++
	}
	if r.meter.Files.Add(1); outcome != extract.Written {
		r.meter.totalBytes.Add(-e.Size)
	}
}
