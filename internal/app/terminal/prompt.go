package terminal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"

	"golang.org/x/term"
)

// ErrAbsent means that nobody is there to ask.
var ErrAbsent = errors.New("there is no terminal to ask on")

// Is reports whether stream is a terminal.
func Is(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Width is the number of columns of stream, or 80 if it has none.
func Width(stream any) int {
	if file, ok := stream.(*os.File); ok {
		if width, _, err := term.GetSize(int(file.Fd())); err == nil && width > 0 {
			return width
		}
	}
	return 80
}

// Ask shows prompt on the controlling terminal and returns the line typed there, so it
// works while the standard streams carry data. A hidden answer is not echoed.
func Ask(ctx context.Context, prompt string, hidden bool) (string, error) {
	in, out, release, err := open()
	if err != nil {
		return "", err
	}
	defer release()
	fd := int(in.Fd())
	before, err := term.GetState(fd)
	if err != nil {
		return "", ErrAbsent
	}
	fmt.Fprint(out, prompt)

	var line []byte
	done := make(chan error, 1)
	go func() {
		var err error
		if hidden {
			line, err = term.ReadPassword(fd)
			fmt.Fprintln(out)
		} else {
			line, err = readLine(in)
		}
		done <- err
	}()
	select {
	case <-ctx.Done():
		// The read cannot be stopped, and would leave the shell without echo.
		fmt.Fprintln(out)
		return "", errors.Join(ctx.Err(), term.Restore(fd, before))
	case err := <-done:
		if errors.Is(err, io.EOF) {
			return "", errors.New("no answer was given")
		}
		return strings.TrimSuffix(string(line), "\r"), err
	}
}

func open() (in, out *os.File, release func(), err error) {
	inName, outName := "/dev/tty", "/dev/tty"
	if runtime.GOOS == "windows" {
		inName, outName = "CONIN$", "CONOUT$"
	}
	if in, err = os.OpenFile(inName, os.O_RDWR, 0); err == nil {
		if out, err = os.OpenFile(outName, os.O_WRONLY, 0); err == nil {
			return in, out, func() { _, _ = in.Close(), out.Close() }, nil
		}
		_ = in.Close()
	}
	// After su -c or setsid there is a terminal, but not a controlling one.
	if Is(os.Stdin) {
		return os.Stdin, os.Stderr, func() {}, nil
	}
	return nil, nil, nil, ErrAbsent
}

// readLine takes one byte at a time, which leaves the next answer for the next question.
func readLine(r io.Reader) ([]byte, error) {
	var line []byte
	for b := make([]byte, 1); ; line = append(line, b[0]) {
		if _, err := io.ReadFull(r, b); err != nil || b[0] == '\n' {
			return line, err
		}
	}
}
