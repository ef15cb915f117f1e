//go:build (linux && !arm && !386) || darwin

package mount

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	stdsync "sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/sync"
)

const (
	cacheFor = 24 * time.Hour
	// lingerFor is how long an unmount waits for the kernel to let go. It does so at once,
	// unless a program still has something open.
	lingerFor = 200 * time.Millisecond
)

// Check says why dir cannot be mounted on. It must be empty or not exist yet.
func Check(dir string) error {
	file, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err == nil {
		defer file.Close()
		if _, err = file.Readdirnames(1); err == nil {
			return hint.With(fmt.Errorf("%s is not empty", dir), "a mount would hide what is in it; name an empty or a new directory")
		}
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, os.ErrNotExist):
		return nil
	case errors.Is(err, syscall.ENOTCONN), errors.Is(err, syscall.ENXIO):
		return hint.With(fmt.Errorf("%s is still mounted by a program that has ended", dir), "run: %s %s", unmountTool, shell.Quote(dir))
	}
	return err
}

// Serve mounts the vault on dir until ctx ends or somebody unmounts it. Either is success.
// If it has to create dir, it removes it again.
func Serve(ctx context.Context, vault *sync.Vault, dir string, opt Options) error {
	if err := Check(dir); err != nil {
		return err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	view, err := vault.View(ctx)
	if err != nil {
		return err
	}
	v := &volume{ctx: ctx, view: view, problem: opt.Problem, mounted: time.Now()}
	defer func() {
		cancel()
		v.inUse.Lock()
		defer v.inUse.Unlock()
		view.Close()
	}()
	root, err := v.root()
	if err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err == nil {
		defer os.Remove(dir) //nolint:errcheck // An empty directory that stays does no harm.
	} else if !errors.Is(err, os.ErrExist) {
		return err
	}
	// The unmounting tool does not follow a link.
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return err
	}
	return serve(ctx, root, dir, opt.Ready)
}

func serve(ctx context.Context, root *node, dir string, ready func()) error {
	server, err := fs.Mount(dir, root, &fs.Options{
		EntryTimeout: new(cacheFor), AttrTimeout: new(cacheFor), NegativeTimeout: new(cacheFor),
		NullPermissions: true, RootStableAttr: &fs.StableAttr{Ino: root.id.inode()},
		MountOptions: fuse.MountOptions{
			Name: "quire", FsName: "quire", Options: []string{"ro", "nosuid", "nodev"},
			// With READDIRPLUS, listing a directory would leave a node in memory for each name.
			DisableReadDirPlus: true,
			// Reading ahead depends on seeing a file's reads in order.
			SyncRead: true,
		},
	})
	if err != nil {
		reason := strings.TrimSpace(err.Error())
		// The library gives a raw wait status. The tool has printed its own reason.
		if strings.HasPrefix(reason, "fusermount exited with code") {
			reason = "fusermount refused"
		}
		return hint.With(fmt.Errorf("could not mount on %s: %s", dir, reason), installAdvice)
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		server.Wait()
	}()
	ready()
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
	}
	err = detach(dir)
	select {
	case <-ended:
		return nil
	case <-time.After(lingerFor):
	}
	if err != nil {
		return hint.With(fmt.Errorf("could not unmount %s: %w", dir, err), "run: %s %s", unmountTool, shell.Quote(dir))
	}
	return nil
}

// volume is what the nodes of one mount share.
type volume struct {
	// ctx stands in for those of single calls, which end at any signal that the caller gets.
	ctx     context.Context
	view    *sync.View
	problem func(path string, err error)
	mounted time.Time
	// inUse keeps the view open. Calls can still arrive after a busy mount was detached.
	inUse  stdsync.RWMutex
	listed recent
	ahead  allowance
}

// use runs work, which may read the view, unless the mount has ended.
func (v *volume) use(work func() error) error {
	v.inUse.RLock()
	defer v.inUse.RUnlock()
	if err := v.ctx.Err(); err != nil {
		return err
	}
	return work()
}

func (v *volume) fail(path string, err error) syscall.Errno {
	if v.ctx.Err() == nil {
		v.problem(path, err)
	}
	return syscall.EIO
}
