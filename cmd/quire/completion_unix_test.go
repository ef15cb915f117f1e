//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
)

func TestBashCompletesWordsThatItCuts(t *testing.T) {
	home := t.TempDir()
	config := filepath.Join(home, "config.toml")
	if err := os.WriteFile(config, []byte("[vaults.usb]\nlocation = 'vault'\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	const script = `source completions/quire.bash; COMP_LINE=$1 COMP_POINT=${#1}; _quire quire "$2"; echo "${COMPREPLY[@]}"`
	for _, c := range []struct{ line, piece, want string }{
		{"quire rest", "rest", "restore"},
		{"quire completion ", "", "bash fish zsh"},
		{"quire ls @u", "@u", "@usb"},
		{"quire init --layout=p", "p", "packs"},
		{"quire init --layout=", "", "files packs"},
		{"quire backup pho", "pho", ""},
	} {
		bash := exec.CommandContext(t.Context(), "bash", "-c", script, "bash", c.line, c.piece)
		bash.Env = binary.Env(home, "QUIRE_CONFIG="+config, "PATH="+filepath.Dir(binary.Path(t))+":"+os.Getenv("PATH"))
		if out, err := bash.CombinedOutput(); err != nil || strings.TrimSpace(string(out)) != c.want {
			t.Errorf("%q: got %q, %v; want %q", c.line, out, err, c.want)
		}
	}
}
