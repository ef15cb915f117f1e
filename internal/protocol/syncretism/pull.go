package syncretism

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// Change is one thing that a pull did to the local directory.
type Change struct {
	// Path is relative to the directory, with '/' between elements.
	Path    string
	Size    int64
	Removed bool
}

// PullOptions are all optional.
type PullOptions struct {
	// Changed is told of each file that was stored or removed.
	Changed func(Change)
	// Warn is told of local files that the pull leaves alone.
	Warn func(error)
	// Spare is a file that is never removed, such as the key.
	Spare fs.FileInfo
}

// Pull makes the regular files under local equal to those under the server's absolute
// path remote. A file is replaced only by a whole one, and none is removed unless the
// whole transfer succeeded.
func (c *Client) Pull(ctx context.Context, remote, local string, opt PullOptions) error {
	if opt.Changed == nil {
		opt.Changed = func(Change) {}
	}
	if opt.Warn == nil {
		opt.Warn = func(error) {}
	}
	// Connecting comes first, so that a wrong key is reported before hours of hashing.
	conn, err := c.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	connected := time.Now()
	into, err := openDestination(ctx, local, opt)
	if err != nil {
		return cause(ctx, err)
	}
	defer into.close()
	if time.Since(connected) > c.limits.fresh {
		_ = conn.Close()
		letServerReap()
		if conn, err = c.connect(ctx); err != nil {
			return err
		}
		defer conn.Close()
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	if err := c.request(conn, remote, into.files); err != nil {
		return cause(ctx, err)
	}
	stale, err := c.receive(conn, into)
	if errors.Is(err, wire.ErrClosed) {
		err = hint.With(err, "a server also hangs up over a file that it cannot read or that is changing; its log has the reason")
	}
	if err != nil {
		return cause(ctx, fmt.Errorf("the pull from %s failed, and nothing was removed: %w", c.address, err))
	}
	return into.finish(stale)
}

// request says what is wanted and what is here, and waits for the answer to begin.
func (c *Client) request(conn *wire.Conn, remote string, have []file) error {
	if trimmed := strings.TrimRight(remote, "/"); trimmed != "" {
		remote = trimmed
	}
	err := conn.Send([]byte(remote))
	for i := 0; i < len(have) && err == nil; i++ {
		err = sendEntry(conn, have[i].entry)
	}
	if err == nil {
		err = sendEnd(conn)
	}
	if err == nil {
		err = conn.Await(c.limits.hashing)
	}
	if errors.Is(err, wire.ErrClosed) {
		return hint.With(hint.Errorf(wire.ErrClosed, "%s hung up when asked for %s", c.address, remote),
			"that must be the absolute path of a readable directory inside the server's root; the server's log has the reason")
	}
	if err != nil {
		return fmt.Errorf("asking %s for %s: %w", c.address, remote, err)
	}
	return nil
}

// receive stores the files that arrive, and returns the paths that the server wants removed.
func (c *Client) receive(conn *wire.Conn, into *destination) (map[string]bool, error) {
	for {
		if err := conn.Await(c.limits.hashing); err != nil {
			return nil, err
		}
		e, more, err := receiveEntry(conn)
		if err != nil {
			return nil, err
		}
		if !more {
			return receiveStale(conn, into.files)
		}
		if err := into.store(e, conn); err != nil {
			return nil, fmt.Errorf("receiving %q: %w", e.path, err)
		}
	}
}

func receiveStale(conn *wire.Conn, have []file) (map[string]bool, error) {
	var stale map[string]bool
	for {
		e, more, err := receiveEntry(conn)
		if !more {
			return stale, err
		}
		if stale == nil {
			stale = make(map[string]bool, len(have))
			for _, f := range have {
				stale[f.path] = false
			}
		}
		if already, listed := stale[e.path]; already || !listed {
			return nil, fmt.Errorf("the server asked to remove %q, which is not on this end's list", e.path)
		}
		stale[e.path] = true
	}
}

func openDestination(ctx context.Context, dir string, opt PullOptions) (*destination, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	d := &destination{root: root, opt: opt, dirs: map[string]bool{".": true}}
	d.files, err = (&lister{root: root, ignored: d.leaveAlone, unreadable: d.leaveAlone}).list(ctx)
	if err == nil {
		all := make([]*file, len(d.files))
		for i := range all {
			all[i] = &d.files[i]
		}
		err = fillDigests(ctx, root, all)
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}
