// Package sftp keeps objects as files on a server that it reaches through the system's ssh.
//
// The files are those of a vault in a directory, so a disk can be filled at home and then
// be reached from afar. Each is written under a temporary name, flushed, and renamed.
package sftp

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pkg/sftp"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

type store struct {
	filestore.Tree
	server  Server
	root    string
	options retry.Options
	retry   *retry.Retrier
	// seen is set once the root is known to have existed. It is then never made again.
	seen atomic.Bool

	// turn is a lock, which can be waited for with a context, on the four fields after it.
	turn      chan struct{}
	current   *session
	closed    bool
	loginErr  error
	nextLogin time.Time

	mu sync.Mutex
	// changed has the directories whose entries have not been flushed.
	changed map[string]bool
	// flushing makes a Flush wait for an earlier one that took its directories.
	flushing sync.Mutex
}

// Open logs in, and returns the backend for root, which is absolute or relative to the
// account's home. It is not created until the first write.
func Open(ctx context.Context, server Server, root string) (backend.Backend, error) {
	if err := server.prepare(ctx); err != nil {
		return nil, err
	}
	s := &store{server: server, root: path.Clean(root), options: retry.OptionsOf(ctx), turn: make(chan struct{}, 1), changed: map[string]bool{}}
	s.retry = retry.New(s.options)
	s.Tree = filestore.Tree{ReadDir: s.readDir, Target: filestore.TempTarget, Parallel: 64}
	// A first login that fails is more likely a wrong address than an outage, so it is not retried.
	_, err := s.session(ctx)
	if err == nil {
		err = s.retry.Do(ctx, func() error { return s.do(ctx, "open", "", s.checkRoot) })
	}
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s.retry.Wrap(s), nil
}

func (s *store) path(name string) string { return path.Join(s.root, name) }

func (s *store) place(name string) string { return s.server.Host + ":" + s.path(name) }

func check(name string) error {
	if top, _, _ := strings.Cut(name, "/"); filestore.IsSystemFolder(top) {
		return hint.Errorf(fs.ErrInvalid, "%q is a name that the system uses", top)
	}
	return contract.CheckName(name)
}

// checkRoot tells a name that is not there from a whole vault that has gone.
func (s *store) checkRoot(c *session) error {
	seen := s.seen.Load()
	switch info, err := c.Stat(s.root); {
	case absent(err) && seen:
		return worded{hint.With(fmt.Errorf("%s disappeared while it was in use", s.place("")), "is the server's disk still mounted?")}
	case absent(err):
		return nil
	case err != nil:
		return err
	case !info.IsDir():
		return worded{fmt.Errorf("%s is not a directory", s.place(""))}
	}
	s.seen.Store(true)
	return nil
}

// do makes one attempt at some calls, and words their error.
func (s *store) do(ctx context.Context, verb, name string, calls func(*session) error) error {
	c, err := s.session(ctx)
	if err != nil {
		return err
	}
	return s.explain(ctx, c, verb, name, c.run(ctx, func() error { return calls(c) }))
}

// worded is an error that explain is to pass on as it is.
type worded struct{ error }

// absent reports whether err says that nothing is at a path. Servers other than OpenSSH have only words for ENOTDIR.
func absent(err error) bool {
	status, ok := errors.AsType[*sftp.StatusError](err)
	return errors.Is(err, fs.ErrNotExist) || ok && strings.Contains(status.Error(), `not a directory"`)
}

// answered reports whether err is the server's reply, and not the loss of the connection.
func answered(err error) bool {
	_, isStatus := errors.AsType[*sftp.StatusError](err)
	return isStatus || absent(err) || errors.Is(err, fs.ErrPermission)
}

// explain words an error of the library's, or nil, and gives it its kind, which is never fs.ErrNotExist.
func (s *store) explain(ctx context.Context, c *session, verb, name string, err error) error {
	if ready, ok := errors.AsType[worded](err); ok || err == nil {
		return ready.error
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	cannot := fmt.Sprintf("cannot %s %s", verb, s.place(name))
	status, isStatus := errors.AsType[*sftp.StatusError](err)
	switch {
	case !answered(err):
		// Not wrapped: the library's error holds io.EOF, which to a reader would mean a short object.
		c.end()
		return retry.Transient(fmt.Errorf("%s: the connection was lost or stood still", cannot))
	case errors.Is(err, fs.ErrPermission):
		return hint.Errorf(backend.ErrDenied, "%s: permission denied", cannot)
	case !isStatus:
		return fmt.Errorf("%s: no such file or directory", cannot)
	case verb != "write":
	case status.FxCode() == sftp.ErrSSHFxBadMessage:
		// This is how OpenSSH says ENAMETOOLONG.
		return hint.Errorf(backend.ErrRejected, "%s: the server's file system does not allow that name", cannot)
	case status.FxCode() == sftp.ErrSSHFxFailure:
		return hint.With(fmt.Errorf("%s: %.300s", cannot, status.Error()), "SFTP gives no reason; the account may be over its quota, or the disk read-only")
	}
	return fmt.Errorf("%s: %.300s", cannot, status.Error())
}

// orFull returns backend.ErrFull in place of err if there is no room for size bytes.
// The protocol's own code for that is newer than the version that servers speak.
func (s *store) orFull(c *session, size int, err error) error {
	const noSpace, overQuota, slack = 14, 15, 1 << 20
	status, ok := errors.AsType[*sftp.StatusError](err)
	if !ok {
		return err
	}
	full := status.Code == noSpace || status.Code == overQuota
	if status.FxCode() == sftp.ErrSSHFxFailure {
		disk, statErr := c.StatVFS(s.root)
		if statErr != nil && !answered(statErr) {
			return statErr
		}
		full = statErr == nil && (disk.Blocks > 0 && disk.Bavail*disk.Frsize < uint64(size)+slack || disk.Files > 0 && disk.Ffree == 0)
	}
	if !full {
		return err
	}
	return worded{hint.With(hint.Errorf(backend.ErrFull, "there is no space left in %s", s.place("")),
		"free some space on that disk, or forget and prune old revisions")}
}

// Caveats implements contract.Candid.
func (s *store) Caveats(ctx context.Context) (all []string) {
	c, err := s.session(ctx)
	if err == nil && !c.canSync {
		all = append(all, "the server cannot be asked to flush a file, so a power cut there may lose a backup that has just finished")
	}
	if err == nil && !c.canReplace {
		all = append(all, "the server cannot replace a file in one step, so the key file is absent for a moment when a passphrase changes")
	}
	return all
}
