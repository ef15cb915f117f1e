//go:build unix

package shell

import (
	"context"
	"os/exec"
	"syscall"
)

func systemShell(ctx context.Context, line string) *exec.Cmd {
	command := exec.CommandContext(ctx, "/bin/sh", "-c", line)
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	return command
}
