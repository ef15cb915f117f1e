package spill

import (
	"bytes"
	"path/filepath"
	"testing"
)

func TestAShelfGivesBackWhatItTook(t *testing.T) {
	for dir, onDisk := range map[string]bool{t.TempDir(): true, filepath.Join(t.TempDir(), "absent"): false} {
		s, offsets := NewShelf(func() string { return dir }), map[byte]int64{}
		for b := range byte(25) {
			offsets[b] = s.Put(bytes.Repeat([]byte{b}, 100_000))
		}
		for b, offset := range offsets {
			if got, err := s.Get(offset+1, 99_999); err != nil || bytes.Count(got, []byte{b}) != 99_999 {
				t.Errorf("%d: %v", b, err)
			}
		}
		if len(s.tail) < shelfMemory != onDisk {
			t.Errorf("%d bytes are in memory", len(s.tail))
		}
		s.Close()
	}
}
