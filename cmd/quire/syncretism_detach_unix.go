//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
)

// syncretismDetached marks the second run of the same command line, since Go cannot fork.
// That run inherits a pipe, and writes to it once it listens.
const syncretismDetached = "QUIRE_SYNCRETISM_DETACHED"

func (a *app) serveSyncretismDetached(ctx context.Context, job syncretismService, pidFile string) error {
	if os.Getenv(syncretismDetached) == "" {
		return detachSyncretism()
	}
	if pidFile != "" {
		if err := writeSyncretismPID(pidFile); err != nil {
			return err
		}
		defer func() { _ = os.Remove(pidFile) }()
	}
	ready := os.NewFile(3, "ready")
	job.listening = func() {
		_, _ = ready.WriteString("!") // The first run may be gone already.
		_ = ready.Close()
	}
	return a.serveSyncretism(ctx, job)
}

// detachSyncretism returns when the server listens, or with the code with which it gave up.
func detachSyncretism() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	child := exec.Command(self, os.Args[1:]...)
	child.Env = append(os.Environ(), syncretismDetached+"=1")
	child.Stdout, child.Stderr, child.ExtraFiles = os.Stdout, os.Stderr, []*os.File{childEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(child.Start(), childEnd.Close()); err != nil {
		return err
	}
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return child.Process.Release()
	}
	_ = child.Wait() // It has said why.
	return outcome.Silent(max(child.ProcessState.ExitCode(), outcome.Failed))
}

func writeSyncretismPID(name string) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return hint.With(fmt.Errorf("the pid file %s exists", name), "if no server is running, remove it")
	}
	if err != nil {
		return err
	}
	_, err = file.WriteString(strconv.Itoa(os.Getpid()))
	return errors.Join(err, file.Close())
}
