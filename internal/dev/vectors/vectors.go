// Package vectors reads docs/vectors.json, the fixed examples of the vault format.
// Its keys also serve fuzz targets, whose workers must all have the same ones.
package vectors

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/quire-backup/quire/crypt"
)

// Hex is bytes that JSON holds in hex.
type Hex []byte

// MarshalText implements encoding.TextMarshaler.
func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// Read decodes one top-level field of the file.
func Read[T any](t testing.TB, field string) (value T) {
	t.Helper()
	// A test runs in its package's directory, somewhere below the module's.
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	var text []byte
	for ; text == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		text, _ = os.ReadFile(filepath.Join(dir, "docs", "vectors.json"))
	}
	var fields map[string]json.RawMessage
	if err = json.Unmarshal(text, &fields); err == nil {
		err = json.Unmarshal(fields[field], &value)
	}
	if err != nil {
		t.Fatalf("%s in docs/vectors.json: %v", field, err)
	}
	return value
}

// Ring returns the keys of the vectors. They have two generations.
func Ring(t testing.TB) *crypt.Keyring {
	t.Helper()
	keys := Read[struct {
		Keyring struct {
			NameKey     Hex
			Generations []struct{ ContentKey, IndexKey Hex }
		}
	}](t, "keyFile").Keyring
	ring := &crypt.Keyring{NameKey: crypt.Key(keys.NameKey)}
	for _, g := range keys.Generations {
		ring.Generations = append(ring.Generations, crypt.Generation{ContentKey: crypt.Key(g.ContentKey), IndexKey: crypt.Key(g.IndexKey)})
	}
	return ring
}
