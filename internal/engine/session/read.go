package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Tops returns the entries that paths name, or with no path the top of every folder.
func (j *Job) Tops(ctx context.Context, at string, paths []string, problems *Tally) (tops []index.Entry, err error) {
	m, err := j.ParseMoment(ctx, at)
	if err != nil {
		return nil, err
	}
	add := func(path string, e index.Entry, err error) error {
		if err == nil {
			tops = append(tops, e)
		} else if errors.Is(err, ErrDamaged) && len(paths) != 1 {
			return problems.Add(path, err)
		}
		return err
	}
	for _, path := range paths {
		e, err := j.Locate(ctx, m, path)
		if err := add(path, e, err); err != nil {
			return nil, err
		}
	}
	if len(paths) > 0 {
		return tops, nil
	}
	revs, err := j.AllAt(ctx, m, problems)
	for _, rev := range revs {
		var top index.Entry
		e, err := j.Find(ctx, rev, "")
		if e != nil {
			top = manifest.Describe(rev, e)
		} else if err == nil {
			err = fmt.Errorf("%w: revision %s is empty", ErrDamaged, rev.ID)
		}
		if err := add(string(rev.Folder), top, err); err != nil {
			return nil, err
		}
	}
	return tops, err
}

// Below yields what lies under dir. It goes on after a lost page.
func (j *Job) Below(ctx context.Context, rev *manifest.Revision, dir string, deep bool) iter.Seq2[*manifest.Entry, error] {
	return func(yield func(*manifest.Entry, error) bool) {
		c := rev.Entries.Cursor(j.Pages)
		for err := c.Below(ctx, dir, deep); err != nil; err = c.Below(ctx, dir, deep) {
			if !yield(nil, err) || manifest.AsLost(err) == nil {
				return
			}
		}
		c.All(ctx)(yield)
	}
}

func (j *Job) Read(ctx context.Context, rev *manifest.Revision, e *manifest.Entry, out io.Writer) error {
	reader := j.Contents.NewReader(string(rev.Folder))
	defer reader.Close()
	batch := reader.Fetch(ctx, []*manifest.Entry{e})
	defer batch.Close()
	return batch.Next(out)
}
