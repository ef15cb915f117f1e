package spill

import (
	"crypto/sha256"
	"encoding/binary"
	"path/filepath"
	"testing"
)

func TestGroupsHoldEachKeysRecordsInOrder(t *testing.T) {
	const keys, size = 30_000, 256
	for name, dir := range map[string]string{"on disk": t.TempDir(), "with no disk": filepath.Join(t.TempDir(), "absent")} {
		g := NewGroups(size, func() string { return dir })
		for round := range 3 {
			for i := range keys {
				record, key := make([]byte, size), sha256.Sum256(binary.AppendUvarint(nil, uint64(i)))
				record[copy(record, key[:KeySize])] = byte(round)
				g.Add(record)
			}
			found := map[[KeySize]byte]bool{}
			for group, err := range g.All() {
				if err != nil || len(group) != round+1 {
					t.Fatalf("%s: got %d records, %v", name, len(group), err)
				}
				found[[KeySize]byte(group[0])] = true
				for i, record := range group {
					if [KeySize]byte(record) != [KeySize]byte(group[0]) || int(record[KeySize]) != i {
						t.Fatalf("%s: record %d is %x", name, i, record[:KeySize+1])
					}
				}
			}
			if len(found) != keys {
				t.Fatalf("%s: got %d keys", name, len(found))
			}
		}
		if (g.file == nil) != g.noDisk {
			t.Errorf("%s: nothing outgrew the memory", name)
		}
		g.Close()
	}
}
