package mount

import "golang.org/x/sys/unix"

const (
	installAdvice = "mounting needs macFUSE; restore --tar works without it"
	unmountTool   = "umount"
)

// detach unmounts dir even if it is in use.
func detach(dir string) error { return unix.Unmount(dir, unix.MNT_FORCE) }
