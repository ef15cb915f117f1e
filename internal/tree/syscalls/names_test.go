package syscalls

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestWindowsNames(t *testing.T) {
	for _, name := range []string{"a", ".git", "console", "com0", "COM10", "nul2.txt", "日本語", " a"} {
		if err := checkWindowsName(name); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	for _, name := range []string{"CON", "nul.tar.gz", "Aux .txt", "com1", "LPT²", "conin$", "a.", "a ", "a:stream", `..\a`, "a?", "a\n", "\xff"} {
		if checkWindowsName(name) == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

func FuzzAcceptedPathsStayInside(f *testing.F) {
	for _, path := range []string{"a/b", "..", "a/../..", "/a", "a//b", "a/", ".", "...", "a\x00"} {
		f.Add(path)
	}
	f.Fuzz(func(t *testing.T, path string) {
		if path == "" || CheckPath(path) != nil {
			return
		}
		for name := range strings.SplitSeq(path, "/") {
			if CheckName(name) != nil {
				return
			}
		}
		if !filepath.IsLocal(path) || filepath.ToSlash(filepath.Clean(path)) != path || strings.Contains(path, "\x00") {
			t.Errorf("%q was accepted", path)
		}
	})
}
