package extract

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// acl is "u::rwx, u:1000:rwx, g::r-x, m::rwx, o::---" as the kernel stores it.
const acl = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x07\x00\xe8\x03\x00\x00" +
	"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x07\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"

func TestAccessListsAreRestoredAndNeverInherited(t *testing.T) {
	source, parent := scratch(t, "plain", "listed", "dir/plain", "dir/sub/"), scratch(t, "other")
	must(t,
		syscall.Setxattr(filepath.Join(source, "listed"), "system.posix_acl_access", []byte(acl), 0),
		syscall.Setxattr(filepath.Join(source, "dir"), "system.posix_acl_default", []byte(acl), 0),
		syscall.Setxattr(parent, "system.posix_acl_default", []byte(acl), 0))
	rev, dest := record(t, source), filepath.Join(parent, "dest")
	for range 2 {
		rev.restore(t, Job{Dest: dest})
		wantTree(t, snapshot(t, source), dest)
		must(t, os.Remove(filepath.Join(dest, "dir", "plain")))
	}
}

func TestAnAttributeThatCannotBeSetCostsOnlyItself(t *testing.T) {
	source, dest := scratch(t, "file", "next"), scratch(t)
	rev := record(t, source)
	rev.entry("file").Xattrs = []manifest.Xattr{{Name: "user.huge", Value: strings.Repeat("x", 70_000)}}
	res := rev.restore(t, Job{Dest: dest}, "file")
	if got := res.reasons["file"].Error(); !strings.HasPrefix(got, `restored, but its extended attribute "user.huge"`) {
		t.Error(got)
	}
	wantTree(t, snapshot(t, source), dest)
}

func TestTheUmaskDoesNotShow(t *testing.T) {
	source, dest := scratch(t, "dir/file"), scratch(t)
	defer syscall.Umask(syscall.Umask(0o077))
	record(t, source).restore(t, Job{Dest: dest})
	wantTree(t, snapshot(t, source), dest)
}

func TestNoDescriptorLeaks(t *testing.T) {
	rev, dest := linked(t), scratch(t, "a: old", "d/extra/x")
	open := func() int {
		all, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(all)
	}
	before := open()
	for range 2 {
		rev.restore(t, Job{Dest: dest, Overwrite: true, Delete: true})
	}
	if after := open(); after != before {
		t.Errorf("%d descriptors, then %d", before, after)
	}
}
