// Package restore writes revisions out, to a directory or as a tar stream.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/tree/extract"
	"github.com/quire-backup/quire/internal/tree/syscalls"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Options is explained by sync.RestoreOptions.
type Options struct {
	Paths            []string
	At               string
	Exclude, Include []string
	To               string
	InPlace          bool
	Overwrite        bool
	Delete           bool
	DryRun           bool
	Done             func(path string, deleted bool)
	IgnoreCase       bool
	Where            func(pattern string) string
	NoOwner, Rename  bool
}

// Result is explained by sync.RestoreResult.
type Result struct {
	FilesRestored, FilesUnchanged, FilesKept, FilesDeleted, FilesFailed int64
	BytesRestored                                                       int64
}

// Run writes files out exactly as they were backed up. A file appears under its name
// only once it is whole and checked, so an interrupted restore can simply be run again.
func Run(ctx context.Context, v *session.Vault, opt Options) (Result, error) {
	if opt.InPlace == (opt.To != "") {
		return Result{}, hint.Errorf(session.ErrInvalid, "a restore goes either to a directory or in place")
	}
	r, err := startRestore(ctx, v, opt)
	if err != nil {
		return Result{}, err
	}
	defer r.close()
	dests, err := r.destinations()
	if err != nil {
		return Result{}, err
	}
	for i, tree := range r.trees {
		if err := r.write(ctx, tree, dests[i]); err != nil {
			return r.result, err
		}
	}
	err = cmp.Or(r.problems.Result("restored"), r.tellUnset())
	if r.badNames && errors.Is(err, session.ErrIncomplete) && !opt.Rename {
		return r.result, hint.With(err, "add --rename to restore what has such a name under a near one")
	}
	if r.result.FilesKept > 0 && errors.Is(err, session.ErrIncomplete) && !opt.Overwrite {
		err = hint.With(err, "add --overwrite to replace what differs")
	}
	return r.result, err
}

// run is one run of Restore or of Archive.
type run struct {
	*session.Job
	asked    Options
	trees    []*selection
	problems *session.Tally
	meter    *session.Meter
	stop     func()

	mu     sync.Mutex
	result Result
	unset  map[extract.Aspect]unset
	// badNames is set once the target has refused a name.
	badNames bool
}

func startRestore(ctx context.Context, v *session.Vault, opt Options) (*run, error) {
	if err := v.NeedFull("restore files"); err != nil {
		return nil, err
	}
	j, err := v.Start(ctx, session.Needs{})
	if err != nil {
		return nil, err
	}
	r := &run{Job: j, asked: opt, problems: v.NewTally()}
	r.meter, r.stop = v.Opt.Watch()
	if err := r.selectTrees(ctx); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *run) close() {
	for _, tree := range r.trees {
		tree.reader.Close()
	}
	r.stop()
	r.Close()
}

// destinations says where each tree goes, before any of them is written.
func (r *run) destinations() (dests []string, err error) {
	taken := map[string]string{}
	for _, tree := range r.trees {
		dest := filepath.Join(r.asked.To, tree.name())
		if r.asked.InPlace {
			dest, err = originalPath(tree.top)
		} else if err = syscalls.CheckName(tree.name()); err != nil && r.asked.Rename && !strings.ContainsAny(tree.name(), `\:`) {
			err = nil // It is one element still, and gets a near name.
		} else if err != nil {
			err = hint.With(fmt.Errorf("%s: %w", tree.top.Path, err), "add --rename, or restore the directory that holds it")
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

func originalPath(top index.Entry) (string, error) {
	dest := filepath.FromSlash(string(manifest.Behind(top).Revision.Origin))
	if !filepath.IsAbs(dest) {
		return "", hint.With(fmt.Errorf("%s has no original path on this system", top.Path), "restore it with --to DIR")
	}
	if manifest.Behind(top).Entry.Path == "" {
		return dest, nil
	}
	for i, name := range strings.Split(manifest.Behind(top).Entry.Path, "/") {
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

func (r *run) write(ctx context.Context, tree *selection, dest string) (err error) {
	root := tree.root
	job := extract.Job{
		Root: root, Dest: dest, FollowDest: r.asked.InPlace && root == "",
		Entries: tree.entries(ctx), Contents: tree.reader,
		Overwrite: r.asked.Overwrite, DryRun: r.asked.DryRun, TempDir: r.Cache.TempDir(),
		NoOwner: r.asked.NoOwner, Unset: r.noteUnset,
		Wrote: func(bytes int64) { r.meter.Bytes.Add(bytes) },
		Report: func(e *manifest.Entry, outcome extract.Outcome, err error) error {
			return r.report(tree, e, outcome, err, func() string { return filepath.Join(dest, filepath.FromSlash(e.Path[min(len(root), len(e.Path)):])) })
		},
	}
	if r.asked.Rename {
		job.Renamed = func(e *manifest.Entry, name string) {
			r.Opt.Warnf("%s is restored as %s, since the target cannot hold its name", manifest.FullPath(tree.rev, e.Path), name)
		}
	}
	if r.asked.Delete && tree.whole {
		if job.Spare, err = r.sparing(ctx, tree, dest); errors.Is(err, session.ErrDamaged) {
			err = r.problems.Add(tree.top.Path, fmt.Errorf("nothing is deleted there, since the list of skipped paths is lost: %w", err))
		}
		if job.Delete = job.Spare != nil; err != nil {
			return err
		}
	}
	return extract.Run(ctx, job)
}

func (r *run) report(tree *selection, e *manifest.Entry, outcome extract.Outcome, err error, onDisk func() string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Kind != manifest.Directory {
		r.count(e, outcome)
	}
	if err != nil {
		r.badNames = r.badNames || errors.Is(err, extract.ErrBadName)
		return r.problems.Add(manifest.FullPath(tree.rev, e.Path), err)
	}
	if outcome == extract.Written && e.Kind == manifest.File {
		r.problems.Succeeded()
	}
	if r.asked.Done != nil && outcome != extract.Unchanged {
		r.asked.Done(onDisk(), outcome == extract.Deleted)
	}
	return nil
}

func (r *run) count(e *manifest.Entry, outcome extract.Outcome) {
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
		r.meter.TotalBytes.Add(-e.Size)
	}
}
