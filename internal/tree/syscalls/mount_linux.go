package syscalls

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// typeName names the types that a backup treats apart. Their numbers are from statfs(2).
func typeName(magic uint32) string {
	return cmp.Or(map[uint32]string{
		0x9fa0: "proc", 0x62656572: "sysfs", 0x1cd1: "devpts", 0x27e0eb: "cgroup", 0x63677270: "cgroup2",
		0x64626720: "debugfs", 0x74726163: "tracefs", 0x73636673: "securityfs", 0x6165676c: "pstore", 0xcafe4a11: "bpf",
		0x62656570: "configfs", 0xde5e81e4: "efivarfs", 0x19800202: "mqueue", 0x65735543: "fusectl", 0x42494e4d: "binfmt_misc",
		0xf97cff8c: "selinuxfs", 0x6e736673: "nsfs", 0x67596969: "rpc_pipefs", 0x6e667364: "nfsd", 0x7655821: "resctrl",
		0x794c7630: "overlay", 0x73717368: "squashfs",
		0xef53: "ext4", 0x58465342: "xfs", 0x9123683e: "btrfs", 0x2fc12fc1: "zfs", 0x1021994: "tmpfs",
	}[magic], fmt.Sprintf("%#x", magic))
}

// FileSystem describes the one whose top is at path.
func (d Dir) FileSystem(path string) (FileSystem, error) {
	top, err := d.Reach(path)
	if err != nil {
		return FileSystem{}, err
	}
	defer top.Close()
	var raw unix.Statfs_t
	if err := retry(func() error { return unix.Fstatfs(top.fd, &raw) }); err != nil {
		return FileSystem{}, err
	}
	st, err := stat(top.fd, "")
	found := FileSystem{Type: typeName(uint32(raw.Type))}
	// Most types make their id from the device's number, which a remount changes.
	if slices.Contains([]string{"ext4", "btrfs", "zfs", "tmpfs"}, found.Type) && raw.Fsid != (unix.Fsid{}) {
		found.ID = fmt.Sprintf("%08x%08x", uint32(raw.Fsid.Val[0]), uint32(raw.Fsid.Val[1]))
	} else if st.Birth.Sec > 0 {
		found.ID = fmt.Sprintf("%d.%d", st.Birth.Sec, st.Birth.Nsec)
	}
	return found, err
}
