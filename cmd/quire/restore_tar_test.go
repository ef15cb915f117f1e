package main

import (
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/app/outcome"
)

func TestTarRefusesATerminal(t *testing.T) {
	var stdout, stderr strings.Builder
	a := newApp(strings.NewReader(""), &stdout, &stderr)
	a.outTerminal = true
	code := a.run(t.Context(), []string{"restore", t.TempDir(), "--tar"})
	if code != outcome.Usage || stdout.Len() > 0 || !strings.Contains(stderr.String(), "not for a terminal") {
		t.Errorf("exit %d, printed %q and %q", code, &stdout, &stderr)
	}
}
