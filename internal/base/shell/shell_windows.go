package shell

import (
	"context"
	"os/exec"
	"syscall"
)

func systemShell(ctx context.Context, line string) *exec.Cmd {
	command := exec.CommandContext(ctx, "cmd.exe")
	// cmd.exe does not undo the quoting that Go would give an argument.
	command.SysProcAttr = &syscall.SysProcAttr{CmdLine: `cmd.exe /D /S /C "` + line + `"`}
	return command
}
