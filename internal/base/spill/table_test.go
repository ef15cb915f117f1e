package spill

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
)

const testRecordSize = KeySize + 4

var macKey = [32]byte{1}

func keepAll([]byte) bool { return true }

func add(t *Table, key [KeySize]byte, value int) {
	t.Add(binary.BigEndian.AppendUint32(key[:], uint32(value)))
}

func values(t *Table, key [KeySize]byte) (found []int) {
	check.OK(t.Find(key, func(record []byte) bool {
		found = append(found, int(binary.BigEndian.Uint32(record[KeySize:])))
		return false
	}))
	return found
}

func saved(t *Table, keep func([]byte) bool) []byte {
	var out bytes.Buffer
	check.OK(t.Save(&out, macKey, []byte("note"), keep))
	return out.Bytes()
}

func load(dir string, data []byte, key [32]byte) (*Table, string, error) {
	path, t := filepath.Join(dir, "saved"), NewTable(testRecordSize, dir)
	check.OK(os.WriteFile(path, data, 0o600))
	note, err := t.Load(check.Must(os.Open(path)), key)
	return t, string(note), err
}

func TestFindsNewestFirstAcrossSpillsMergesAndASave(t *testing.T) {
	const keys, records = 100_003, (runsPerMerge+1)*recordsInMemory + 500
	noise := check.Noise(1, 2*keys*KeySize)
	key := func(i int) [KeySize]byte { return [KeySize]byte(noise[i*KeySize:]) }
	table := NewTable(testRecordSize, t.TempDir())
	defer table.Close()
	for i := range records {
		add(table, key(i%keys), i)
	}
	if len(table.runs) != 2 {
		t.Errorf("there are %d runs, want a merged one and a new one", len(table.runs))
	}
	loaded, note, err := load(t.TempDir(), saved(table, func(record []byte) bool { return record[testRecordSize-1]%2 == 0 }), macKey)
	t.Cleanup(loaded.Close)
	if err != nil || note != "note" {
		t.Fatal(note, err)
	}
	for i := 0; i < 2*keys; i += 37 {
		var want []int
		for value := i; i < keys && value < records; value += keys {
			want = slices.Insert(want, 0, value)
		}
		if got := values(table, key(i)); !slices.Equal(got, want) {
			t.Fatalf("key %d has %v, want %v", i, got, want)
		}
		if got := values(loaded, key(i)); !slices.Equal(got, slices.DeleteFunc(want, func(v int) bool { return v%2 == 1 })) {
			t.Fatalf("key %d has %v after a save of the even ones", i, got)
		}
	}
}

func TestOneKeyMayFillSeveralReads(t *testing.T) {
	table := NewTable(testRecordSize, t.TempDir())
	for i := range 9 * recordsPerRead {
		add(table, [KeySize]byte{15: byte(i % 3)}, i)
	}
	loaded, _, err := load(t.TempDir(), saved(table, keepAll), macKey)
	t.Cleanup(loaded.Close)
	if got := values(loaded, [KeySize]byte{15: 1}); len(got) != 3*recordsPerRead {
		t.Errorf("got %d values, %v", len(got), err)
	}
}

func TestADiskThatRefusesLosesNothing(t *testing.T) {
	file := filepath.Join(t.TempDir(), "not a directory")
	check.OK(os.WriteFile(file, nil, 0o600))
	table, noise := NewTable(testRecordSize, file), check.Noise(1, (recordsInMemory+10)*KeySize)
	defer table.Close()
	for key := range slices.Chunk(noise, KeySize) {
		add(table, [KeySize]byte(key), 1)
	}
	for key := range slices.Chunk(noise, KeySize) {
		if len(values(table, [KeySize]byte(key))) != 1 {
			t.Fatalf("%x was lost", key)
		}
	}
}

func FuzzLoad(f *testing.F) {
	dir, table := f.TempDir(), NewTable(testRecordSize, "")
	add(table, [KeySize]byte{1}, 7)
	sound := saved(table, keepAll)
	f.Add(sound, byte(1))
	f.Add(sound, byte(2))
	for i, changed := range check.Flips(sound) {
		f.Add(changed, byte(1))
		f.Add(sound[:i], byte(1))
	}
	f.Fuzz(func(t *testing.T, data []byte, key byte) {
		loaded, _, err := load(dir, data, [32]byte{key})
		t.Cleanup(loaded.Close)
		if want := bytes.Equal(data, sound) && key == macKey[0]; (err == nil) != want || (values(loaded, [KeySize]byte{1}) != nil) != want {
			t.Fatalf("got %v", err)
		}
	})
}
