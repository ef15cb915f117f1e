package s3server

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/rogpeppe/go-internal/lockedfile"
)

const version = "v1.8.0"

// program returns versitygw's path. The first caller on a machine builds it, which takes about a minute.
func program() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "quire-test", "versitygw-"+version)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	unlock, err := lockedfile.MutexAt(filepath.Join(dir, "lock")).Lock()
	if err != nil {
		return "", err
	}
	defer unlock()
	if path, err := exec.LookPath(filepath.Join(dir, "versitygw")); err == nil {
		return path, nil
	}
	// With a version, "go install" pays no heed to this module and leaves go.mod alone.
	build := exec.Command("go", "install", "github.com/versity/versitygw/cmd/versitygw@"+version)
	build.Dir, build.Env = dir, append(os.Environ(), "GOBIN="+dir, "GOFLAGS=", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building versitygw: %w\n%s", err, out)
	}
	return exec.LookPath(filepath.Join(dir, "versitygw"))
}
