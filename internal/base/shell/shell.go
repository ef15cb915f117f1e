// Package shell runs the command lines that people write, and writes ones that they can paste.
package shell

import (
	"context"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

// Command returns line as a command of the system's shell. When ctx ends, the command is
// asked to stop, and killed if it has not after a few seconds.
func Command(ctx context.Context, line string) *exec.Cmd {
	command := systemShell(ctx, line)
	command.WaitDelay = 5 * time.Second
	return command
}

var plainWord = regexp.MustCompile(`^[\w@+:,./-]+$`)

// Quote makes word one argument of a POSIX shell.
func Quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
