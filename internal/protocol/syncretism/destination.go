package syncretism

import (
	"crypto/rand"
	"crypto/sha3"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// destination is the local directory of a pull.
type destination struct {
	root *os.Root
	opt  PullOptions
	// files is what it held when the pull began.
	files []file
	// dirs are known to be real directories.
	dirs map[string]bool
	// blocked have arrived, but must wait for the removals: a file stands where their
	// directory belongs, or a directory stands in their place.
	blocked []arrival
}

// arrival is a received file under a temporary name. One that a crash leaves behind is
// unknown to the server, so the next pull removes it.
type arrival struct {
	entry
	temporary string
}

var errBlocked = errors.New("a file stands where a directory belongs")

func (d *destination) close() {
	for _, a := range d.blocked {
		_ = d.root.Remove(a.temporary)
	}
	_ = d.root.Close()
}

func (d *destination) leaveAlone(name string, why error) {
	d.opt.Warn(fmt.Errorf("left the local %q alone: %w", name, why))
}

// store receives the contents that follow e.
func (d *destination) store(e entry, conn *wire.Conn) error {
	if native := filepath.FromSlash(e.path); !filepath.IsLocal(native) || filepath.Separator != '/' && strings.Contains(e.path, `\`) {
		return errors.New("this system allows no such name")
	}
	dir := path.Dir(e.path)
	err := d.makeDir(dir)
	blocked := errors.Is(err, errBlocked)
	if blocked {
		dir = "."
	} else if err != nil {
		return err
	}
	old, _ := d.root.Lstat(e.path) // Without it, there is nothing to replace.
	a := arrival{e, path.Join(dir, ".quire-pull-"+rand.Text())}
	switch err = d.write(a, conn, old != nil); {
	case err != nil:
	case blocked || old != nil && old.IsDir():
		d.blocked = append(d.blocked, a)
	default:
		err = d.place(a)
	}
	if err != nil {
		_ = d.root.Remove(a.temporary)
	}
	return err
}

// makeDir follows no symbolic link, not even one that stays inside: two of the server's
// files could then land on one of ours.
func (d *destination) makeDir(dir string) error {
	if d.dirs[dir] {
		return nil
	}
	if err := d.makeDir(path.Dir(dir)); err != nil {
		return err
	}
	info, err := d.root.Lstat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = d.root.Mkdir(dir, 0o700)
	case err != nil, info.IsDir():
	case info.Mode().IsRegular():
		err = errBlocked
	default:
		err = fmt.Errorf("the local %q is a link or a special file, where the server has a directory; move it away", dir)
	}
	d.dirs[dir] = err == nil
	return err
}

func (d *destination) write(a arrival, conn *wire.Conn, replaces bool) error {
	f, err := d.root.OpenFile(a.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	hash := sha3.New256()
	given := a.Digest != digest{} // The current original gives none to a client that has no files.
	for left := a.Size; left > 0; {
		chunk, err := conn.Receive(int(min(left, wire.MaxPayload)))
		if err != nil {
			return err
		}
		if len(chunk) == 0 {
			return fmt.Errorf("%w: it is empty", wire.ErrDamaged)
		}
		if _, err := f.Write(chunk); err != nil {
			return err
		}
		if given {
			_, _ = hash.Write(chunk) // It cannot fail.
		}
		left -= uint64(len(chunk))
	}
	if given && digest(hash.Sum(nil)) != a.Digest {
		return errors.New("its contents do not match its digest; it may have changed while it was being sent")
	}
	// Setuid and setgid are dropped: the file's owner is whoever pulls, often root.
	// A file system without modes, such as FAT, refuses even this.
	if err := f.Chmod(fs.FileMode(a.Mode).Perm()); err != nil {
		d.opt.Warn(fmt.Errorf("%q did not get its mode: %w", a.path, err))
	}
	// A new file that a power cut tears is mended by the next pull, and cost nothing that was here.
	if replaces {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	if err := f.Close(); err != nil {
		return err
	}
	return d.root.Chtimes(a.temporary, time.Time{}, time.Unix(int64(a.Mtime), 0))
}

func (d *destination) place(a arrival) error {
	if err := d.root.Rename(a.temporary, a.path); err != nil {
		return err
	}
	d.opt.Changed(Change{Path: a.path, Size: int64(a.Size)})
	return nil
}

// finish removes the stale files, and places those that they were blocking.
func (d *destination) finish(stale map[string]bool) error {
	var failures []error
	for _, f := range d.files {
		if stale[f.path] {
			if err := d.remove(f); err != nil {
				failures = append(failures, fmt.Errorf("could not remove %q: %w", f.path, err))
			}
		}
	}
	for _, a := range d.blocked {
		err := d.makeDir(path.Dir(a.path))
		if err == nil {
			err = d.removeEmpty(a.path)
		}
		if err == nil {
			err = d.place(a)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("could not store %q: %w", a.path, err))
		}
	}
	if len(failures) > 1 {
		return fmt.Errorf("%w (and %d more)", failures[0], len(failures)-1)
	}
	return errors.Join(failures...)
}

// remove spares a file that is not the one that was listed. Someone may have edited it,
// or, where names ignore case, it may have just arrived under another spelling.
func (d *destination) remove(f file) error {
	now, err := d.root.Lstat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case os.SameFile(now, d.opt.Spare):
		d.leaveAlone(f.path, errors.New("it is in use for this pull"))
	case !os.SameFile(now, f.info) || now.Size() != f.info.Size() || !now.ModTime().Equal(f.info.ModTime()):
		d.leaveAlone(f.path, errors.New("it changed during the pull"))
	default:
		if err := d.root.Remove(f.path); err != nil {
			return err
		}
		d.opt.Changed(Change{Path: f.path, Size: now.Size(), Removed: true})
	}
	return nil
}

// removeEmpty removes a directory that holds nothing but directories, if name is one.
func (d *destination) removeEmpty(name string) error {
	if info, err := d.root.Lstat(name); err != nil || !info.IsDir() {
		return nil // The rename that follows reports anything amiss.
	}
	children, err := readDir(d.root, name)
	if err != nil {
		return err
	}
	for _, child := range children {
		if err := d.removeEmpty(path.Join(name, child.Name())); err != nil {
			return err
		}
	}
	return d.root.Remove(name)
}
