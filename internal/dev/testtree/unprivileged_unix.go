//go:build unix

package testtree

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

// Unprivileged lets a test meet the refusals that root never does. As root, it runs the named
// top-level test again as the user nobody and returns the result. Otherwise here is true,
// and the caller carries on with the test.
func Unprivileged(test string) (here bool, err error) {
	if os.Geteuid() != 0 {
		return true, nil
	}
	const nobody = 65534
	dir, err := os.MkdirTemp("", "quire-nobody-")
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	// The test binary lies in a directory that only root may enter.
	self, err := os.Executable()
	if err != nil {
		return false, err
	}
	program, err := os.ReadFile(self)
	if err != nil {
		return false, err
	}
	copied := filepath.Join(dir, "test")
	if err := errors.Join(os.WriteFile(copied, program, 0o700), os.Chown(copied, nobody, nobody), os.Chown(dir, nobody, nobody)); err != nil {
		return false, err
	}
	cmd := exec.Command(copied, "-test.v", "-test.run=^"+test+"$")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+dir, "HOME="+dir, "GOCOVERDIR="+dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	out, err := cmd.CombinedOutput()
	if err == nil && !bytes.Contains(out, []byte("--- PASS: "+test+" ")) {
		err = errors.New("it did not run")
	}
	if err != nil {
		return false, fmt.Errorf("%s as nobody: %w\n%s", test, err, out)
	}
	return false, nil
}
