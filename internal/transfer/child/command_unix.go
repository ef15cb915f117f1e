//go:build unix

package child

import "os/exec"

// The program stays in the terminal's foreground, where it can ask for a password, but ignores Ctrl-C.
const deaf = `trap '' INT; `

// Program returns the command for a program on PATH.
func Program(name string, args ...string) (*exec.Cmd, error) {
	path, err := exec.LookPath(name)
	return exec.Command("/bin/sh", append([]string{"-c", deaf + `exec "$0" "$@"`, path}, args...)...), err
}

// Line returns the command that adds args to a line that a person wrote for the shell.
func Line(line string, args ...string) (*exec.Cmd, error) {
	return exec.Command("/bin/sh", append([]string{"-c", deaf + line + ` "$@"`, "sh"}, args...)...), nil
}
