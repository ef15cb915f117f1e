package sftp

import (
	"context"
	"errors"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/pkg/sftp"
	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

func (s *store) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := check(name); err != nil {
		return err
	}
	temp := filestore.TempName(name)
	err := s.do(ctx, "write", name, func(c *session) error {
		f, err := s.create(c, temp)
		if err != nil {
			return s.orFull(c, len(data), err)
		}
		if err = fill(c, f, data, 0); err == nil {
			err = s.rename(c, temp, name)
		}
		if err = s.orFull(c, len(data), err); err != nil {
			_ = c.Remove(s.path(temp)) // Sweep finds what this leaves.
		}
		return err
	})
	if err != nil {
		return err
	}
	if opt.Durable {
		return s.syncDirs(ctx, above(name))
	}
	s.note(name)
	return nil
}

// create makes a new file, and the directories that it needs.
func (s *store) create(c *session, name string) (*sftp.File, error) {
	// More than two rounds are needed only if a Delete removes the new, empty directory first.
	for round := 0; ; round++ {
		f, err := c.OpenFile(s.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
		if err == nil {
			s.seen.Store(true)
		}
		if !absent(err) || round == 20 {
			return f, err
		}
		if err := s.makeDirs(c, path.Dir(name)); err != nil && !absent(err) {
			return nil, err
		}
	}
}

func (s *store) makeDirs(c *session, dir string) error {
	if dir == "." {
		return s.makeRoot(c)
	}
	err := c.Mkdir(s.path(dir))
	if absent(err) {
		if err = s.makeDirs(c, path.Dir(dir)); err != nil {
			return err
		}
		err = c.Mkdir(s.path(dir))
	}
	if _, vague := errors.AsType[*sftp.StatusError](err); vague {
		// Most likely a neighbour has made it. If not, there will be no file either.
		return nil
	}
	return err
}

func (s *store) makeRoot(c *session) error {
	if err := s.checkRoot(c); err != nil || s.seen.Load() {
		return err
	}
	if err := c.MkdirAll(s.root); err != nil {
		return err
	}
	// Not every server has modes, or lets its user open what is above the vault.
	_ = c.Chmod(s.root, 0o700)
	for dir := s.root; dir != path.Dir(dir); dir = path.Dir(dir) {
		_ = syncDir(c, path.Dir(dir))
	}
	return nil
}

// fill writes data, flushes it and closes the file. Flushing cannot be put off: if the server
// restarted meanwhile, a later flush would succeed with the bytes gone.
func fill(c *session, f *sftp.File, data []byte, offset int64) (err error) {
	if len(data) > 0 {
		_, err = f.WriteAt(data, offset)
	}
	if err == nil && c.canSync {
		err = f.Sync()
	}
	if closed := f.Close(); err == nil {
		err = closed
	}
	return err
}

// rename gives a temporary file its name.
func (s *store) rename(c *session, temp, name string) error {
	from, to := s.path(temp), s.path(name)
	if c.canReplace {
		return c.PosixRename(from, to)
	}
	err := c.Rename(from, to)
	if !answered(err) || absent(err) {
		return err
	}
	// The protocol's own rename does not replace. The old file is kept until the new one is in place.
	aside := s.path(filestore.TempName(name))
	if info, statErr := c.Lstat(to); statErr != nil || info.IsDir() || c.Rename(to, aside) != nil {
		return err
	}
	if err := c.Rename(from, to); err != nil {
		_ = c.Rename(aside, to) // The first error is the one that matters.
		return err
	}
	return c.Remove(aside)
}

// above returns every directory above name: whoever made one of them may not have flushed it yet.
func above(name string) (dirs []string) {
	for name != "." {
		name = path.Dir(name)
		dirs = append(dirs, name)
	}
	return dirs
}

// note records a change for the next Flush.
func (s *store) note(name string) { s.noteDirs(above(name)) }

func (s *store) noteDirs(dirs []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, dir := range dirs {
		s.changed[dir] = true
	}
}

func (s *store) Flush(ctx context.Context) error {
	s.flushing.Lock()
	defer s.flushing.Unlock()
	s.mu.Lock()
	dirs := slices.Collect(maps.Keys(s.changed))
	clear(s.changed)
	s.mu.Unlock()
	err := s.syncDirs(ctx, dirs)
	if err != nil {
		s.noteDirs(dirs)
	}
	return err
}

func (s *store) syncDirs(ctx context.Context, dirs []string) error {
	var group errgroup.Group
	group.SetLimit(256)
	for _, dir := range dirs {
		group.Go(func() error {
			return s.retry.Do(ctx, func() error {
				return s.do(ctx, "flush", dir, func(c *session) error { return syncDir(c, s.path(dir)) })
			})
		})
	}
	return group.Wait()
}

// syncDir relies on OpenSSH letting a directory be opened as a file. Other servers, and some
// file systems, refuse, and so does one whose directory a Delete has removed.
func syncDir(c *session, dir string) error {
	if !c.canSync {
		return nil
	}
	f, err := c.Open(dir)
	if err == nil {
		err = f.Sync()
		go func() { _ = f.Close() }() // Nothing depends on the reply.
		if status, ok := errors.AsType[*sftp.StatusError](err); ok && status.FxCode() == sftp.ErrSSHFxFailure {
			return err // This is the disk's failure; a refusal has another code.
		}
	}
	if answered(err) {
		return nil
	}
	return err
}
