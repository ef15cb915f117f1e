package sync

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// View reads a vault as it was listed when the view was made. It is safe for concurrent use.
type View struct {
	job *job
}

// View returns a view, which must be closed.
func (v *Vault) View(ctx context.Context) (*View, error) {
	j, err := v.start(ctx, jobOptions{})
	if err != nil {
		return nil, err
	}
	return &View{j}, nil
}

// Close releases the view and the files that were opened through it.
func (w *View) Close() { w.job.close() }

// Stat returns what path names at a moment. If there is nothing, the error is fs.ErrNotExist.
func (w *View) Stat(ctx context.Context, at, path string) (Entry, error) {
	m, err := w.job.parseMoment(ctx, at)
	if err != nil {
		return Entry{}, err
	}
	return w.job.locate(ctx, m, path)
}

// Folders returns the top of each folder at a moment, by name. With ErrDamaged it still
// returns those that can be read.
func (w *View) Folders(ctx context.Context, at string) ([]Entry, error) {
	problems := w.job.newTally()
	tops, err := w.job.tops(ctx, at, nil, problems)
	if err != nil {
		return nil, err
	}
	return tops, problems.result("read")
}

// tops returns the entries that paths name, or with no path the top of every folder.
func (j *job) tops(ctx context.Context, at string, paths []string, problems *tally) (tops []Entry, err error) {
	m, err := j.parseMoment(ctx, at)
	if err != nil {
		return nil, err
	}
	add := func(path string, e Entry, err error) error {
		if err == nil {
			tops = append(tops, e)
		} else if errors.Is(err, ErrDamaged) && len(paths) != 1 {
			return problems.add(path, err)
		}
		return err
	}
	for _, path := range paths {
		e, err := j.locate(ctx, m, path)
		if err := add(path, e, err); err != nil {
			return nil, err
		}
	}
	if len(paths) > 0 {
		return tops, nil
	}
	revs, err := j.allAt(ctx, m, problems)
	for _, rev := range revs {
		var top Entry
		e, err := j.find(ctx, rev, "")
		if e != nil {
			top = entryOf(rev, e)
		} else if err == nil {
			err = fmt.Errorf("%w: revision %s is empty", ErrDamaged, rev.ID)
		}
		if err := add(string(rev.Folder), top, err); err != nil {
			return nil, err
		}
	}
	return tops, err
}

var errForeignEntry = hint.Errorf(ErrInvalid, "the entry did not come from a view")

// Child returns what is called name in dir, and whether there is any such thing.
func (w *View) Child(ctx context.Context, dir Entry, name string) (Entry, bool, error) {
	if dir.entry == nil {
		return Entry{}, false, errForeignEntry
	}
	e, err := w.job.find(ctx, dir.rev, manifest.Join(dir.entry.Path, name))
	if e == nil {
		return Entry{}, false, err
	}
	return entryOf(dir.rev, new(*e)), true, nil // A copy does not keep the whole page in memory.
}

// List yields the children of dir by name, and with deep then those of each subdirectory
// in turn. It goes on after ErrDamaged, which stands for entries that are lost.
func (w *View) List(ctx context.Context, dir Entry, deep bool) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if dir.entry == nil {
			yield(Entry{}, errForeignEntry)
			return
		}
		for e, err := range w.job.below(ctx, dir.rev, dir.entry.Path, deep) {
			if err != nil && !yield(Entry{}, fmt.Errorf("%s: %w", dir.rev.Folder, err)) || err == nil && !yield(entryOf(dir.rev, e), nil) {
				return
			}
		}
	}
}

// below yields what lies under dir. It goes on after a lost page.
func (j *job) below(ctx context.Context, rev *manifest.Revision, dir string, deep bool) iter.Seq2[*manifest.Entry, error] {
	return func(yield func(*manifest.Entry, error) bool) {
		c := rev.Entries.Cursor(j.pages)
		for err := c.Below(ctx, dir, deep); err != nil; err = c.Below(ctx, dir, deep) {
			if !yield(nil, err) || manifest.AsLost(err) == nil {
				return
			}
		}
		c.All(ctx)(yield)
	}
}

func checkFile(e Entry) error {
	switch {
	case e.entry == nil:
		return errForeignEntry
	case e.entry.Kind == manifest.Symlink:
		return fmt.Errorf("%s is a symlink to %s, not a file", e.Path, e.Target)
	case e.entry.Kind != manifest.File:
		return fmt.Errorf("%s is a %s, not a file", e.Path, e.entry.Kind)
	}
	return nil
}

// Read writes a file's contents to out. Every byte is authenticated before it is written,
// and the whole is checked against the file's SHA-256 at the end.
func (w *View) Read(ctx context.Context, file Entry, out io.Writer) error {
	if err := checkFile(file); err != nil {
		return err
	}
	if err := w.job.read(ctx, file.rev, file.entry, out); err != nil {
		return fmt.Errorf("%s: %w", file.Path, err)
	}
	return nil
}

func (j *job) read(ctx context.Context, rev *manifest.Revision, e *manifest.Entry, out io.Writer) error {
	reader := j.contents.NewReader(string(rev.Folder))
	defer reader.Close()
	batch := reader.Fetch(ctx, []*manifest.Entry{e})
	defer batch.Close()
	return batch.Next(out)
}

// Open gives random access to a file, for as long as ctx lasts. It fetches only the
// chapters or blocks that are read.
func (w *View) Open(ctx context.Context, file Entry) (io.ReaderAt, error) {
	if err := checkFile(file); err != nil {
		return nil, err
	}
	return w.job.contents.Open(ctx, string(file.rev.Folder), file.entry)
}
