//go:build !arm && !386

package mount

import (
	"bytes"
	"fmt"
	"os/exec"
)

const (
	installAdvice = "mounting needs /dev/fuse and the package fuse3; restore --tar works without them"
	unmountTool   = "fusermount3 -u"
)

// detach unmounts dir even if it is in use.
func detach(dir string) error {
	tool, err := exec.LookPath("fusermount3")
	if err != nil {
		tool = "fusermount"
	}
	if out, err := exec.Command(tool, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}
