package child

import (
	"os/exec"
	"syscall"

	"golang.org/x/sys/windows"
)

// Program returns the command for a program on PATH.
func Program(name string, args ...string) (*exec.Cmd, error) {
	command := exec.Command(name, args...)
	// A new group keeps the console, where it can ask for a password, but not its Ctrl-C.
	command.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.CREATE_NEW_PROCESS_GROUP}
	return command, command.Err
}

// Line returns the command that adds args to a command line that a person wrote.
func Line(line string, args ...string) (*exec.Cmd, error) {
	words, err := windows.DecomposeCommandLine(line)
	if err != nil || len(words) == 0 {
		return nil, exec.ErrNotFound
	}
	return Program(words[0], append(words[1:], args...)...)
}
