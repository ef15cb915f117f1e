//go:build unix

package extract

import (
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

func TestANameThatTheTargetRefusesGetsANearOne(t *testing.T) {
	long := strings.Repeat("n", 300)
	rev := record(t, scratch(t, "x.txt: file", "y/inner: below"))
	for _, e := range rev.entries {
		was := e.Path
		if e.Path = strings.NewReplacer("x.txt", "x"+long+".txt", "y", "y"+long).Replace(was); rev.contents[was] != nil {
			rev.contents[e.Path] = rev.contents[was]
		}
	}
	file, dir, dest := "x"+long+".txt", "y"+long, scratch(t)
	rev.restore(t, Job{Dest: dest}, file, dir, dir+"/inner").wantReason(t, file, ErrBadName)
	for range 2 {
		var renamed atomic.Int32
		rev.restore(t, Job{Dest: dest, Renamed: func(*manifest.Entry, string) { renamed.Add(1) }})
		wantNodes(t, dest, nearName(file)+": file", nearName(dir)+"/inner: below")
		if renamed.Load() != 2 {
			t.Errorf("%d renames were reported", renamed.Load())
		}
	}
}

func TestNearNames(t *testing.T) {
	for name, want := range map[string]string{
		"what?": "what_~", "aux.txt": "aux~.txt", "nul.tar.gz": "nul_tar~.gz", "readme": "readme~", ".profile": ".profile~",
		"end.": "end_~", "a:b.txt ": "a_b_txt ~", "\xff.jpg": "_~.jpg",
	} {
		if got := regexp.MustCompile(`~[0-9a-f]{6}`).ReplaceAllString(nearName(name), "~"); got != want {
			t.Errorf("%q gives %q, want %q", name, got, want)
		}
	}
	if nearName("a?") == nearName("a*") {
		t.Error("two names share a near one")
	}
}
