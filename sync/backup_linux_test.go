package sync_test

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

func TestADeviceOrAPipeIsNoSource(t *testing.T) {
	w := newWorld(t, sync.Files)
	w.ok(errors.Join(syscall.Mkfifo(w.path("pipe"), 0o600), os.Symlink("pipe", w.path("link"))))
	for _, source := range []string{w.path("pipe"), w.path("link"), os.DevNull} {
		if _, err := w.Backup(w.ctx, source, sync.BackupOptions{}); !strings.Contains(hint.Of(err), "--stdin") {
			t.Errorf("%s: got %v", source, err)
		}
	}
}

func TestAnUnreadableDirectoryIsNamedOnceAndKeepsItsAttributes(t *testing.T) {
	if here, err := testtree.Unprivileged(t.Name()); !here {
		if err != nil {
			t.Fatal(err)
		}
		return
	}
	w := newWorld(t, sync.Files)
	w.write("dir/inner")
	w.ok(syscall.Setxattr(w.path("photos/dir"), "user.tag", []byte("red"), 0))
	w.backup()
	before, err := w.view().Stat(w.ctx, "", "photos/dir")
	w.ok(errors.Join(err, os.Chmod(w.path("photos/dir"), 0)))
	result, err := w.Backup(w.ctx, w.source, sync.BackupOptions{})
	w.is(err, sync.ErrIncomplete)
	w.equal([]any{result.FilesSkipped, w.problems}, []any{1, []string{w.path("photos/dir")}})
	after, err := w.view().Stat(w.ctx, result.Revision.ID, "photos/dir")
	w.ok(err)
	w.equal([]any{len(after.Xattrs()), after.Xattrs()}, []any{1, before.Xattrs()})
}
