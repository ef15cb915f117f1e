package pieces

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"
)

// The pieces are sparse files, so that the object costs no disk.
func TestObjectOfMoreThan4GiB(t *testing.T) {
	dir := t.TempDir()
	l := label{Format: format, Vault: "alice@v", Object: "huge", Version: 1, Size: 4<<30 + MaxSize, Length: MaxSize}
	for ; l.Offset < l.Size; l.Offset += MaxSize {
		line := l.line()
		path := filepath.Join(dir, nameFor(l.Vault, line))
		if err := os.WriteFile(path, append(line, byte(l.Offset>>30)), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Truncate(path, int64(len(line))+MaxSize); err != nil {
			t.Fatal(err)
		}
	}
	folder, err := OpenFolder(dir, func(err error) { t.Error(err) })
	if err != nil {
		t.Fatal(err)
	}
	r, err := folder.Get(t.Context(), "huge", 4<<30-1, 3)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, []byte{0, 4, 0}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzLabel(f *testing.F) {
	f.Add(label{Format: format, Vault: "a@v", Object: "x", Size: 9, Offset: 4, Length: 5}.line())
	f.Add(label{Format: format, Vault: "a@v", Object: "x", Size: 9, Offset: 1<<63 - 1, Length: 5}.line())
	f.Fuzz(func(t *testing.T, line []byte) {
		l, _, err := readLabel(bytes.NewReader(line), nameFor("a@v", line))
		if err == nil && (l.Offset < 0 || l.Length < 0 || uint64(l.Offset)+uint64(l.Length) > uint64(l.Size)) {
			t.Errorf("accepted %+v", l)
		}
	})
}
