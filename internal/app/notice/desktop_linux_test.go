package notice

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/check"
)

func TestTheDesktopGetsTextAndNoMarkup(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	if err := address("Desktop").Send(t.Context(), awkward); !strings.Contains(hint.Of(err), "libnotify") {
		t.Errorf("without notify-send: %v", err)
	}
	check.OK(os.WriteFile(filepath.Join(dir, "notify-send"), []byte("#!/bin/sh\nprintf '%s|' \"$@\" > \"$0.said\"\n"), 0o700))
	check.OK(address("desktop").Send(t.Context(), awkward))
	if said := string(check.Must(os.ReadFile(filepath.Join(dir, "notify-send.said")))); !strings.Contains(said, "|--|"+awkward.Title+"|&lt;b&gt;a") {
		t.Error(said)
	}
}
