package webui

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
)

// OpenBrowser has the person's browser show an address. It returns when the program that it started ends.
func OpenBrowser(address string) error {
	words := []string{"xdg-open"}
	switch {
	case runtime.GOOS == "darwin":
		words = []string{"open"}
	case runtime.GOOS == "windows":
		words = []string{"rundll32", "url.dll,FileProtocolHandler"}
	case os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY")+os.Getenv("BROWSER") == "":
		return errors.New("there is no display")
	}
	return exec.Command(words[0], append(words[1:], address)...).Run()
}
