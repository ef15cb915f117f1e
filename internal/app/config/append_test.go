package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/quire-backup/quire/internal/dev/check"
)

func TestAnAdditionTakesAfterTheFile(t *testing.T) {
	const old, addition = "# grüße\r\n[vaults.a]\r\nlocation = 'a'", "[vaults.b]\nlocation = 'ü'\n"
	wide := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for _, encode := range []func(string) string{
		func(s string) string { return "\ufeff" + s },
		func(s string) string { return strings.ReplaceAll(s, "\r\n", "\r") },
		func(s string) string { return check.Must(wide.String(s)) },
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, "config.toml")
		check.OK(os.WriteFile(path, []byte(encode(old)), 0o600))
		draft := check.Must(Extend(path, addition))
		check.OK(draft.Write(false))
		if got := string(check.Must(os.ReadFile(path))); got != encode(old+"\r\n\r\n[vaults.b]\r\nlocation = 'ü'\r\n") {
			t.Errorf("got %q", got)
		}
		if file := check.Must(Load(path)); file.Vaults["b"].Location != filepath.Join(dir, "ü") {
			t.Errorf("got %+v", file.Vaults)
		}
		if draft.Write(false) == nil {
			t.Error("a file that had changed was overwritten")
		}
	}
}
