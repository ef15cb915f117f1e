package syscalls

import (
	"encoding/binary"
	"errors"
	"testing"

	"golang.org/x/sys/windows"
)

// Wine has neither placeholders nor junctions, so these stop short of the system.

func TestPlaceholdersAreKnownByTheirAttributes(t *testing.T) {
	// These are OneDrive's: online only, available here, and always kept here.
	for attributes, want := range map[uint32]error{0x501620: ErrPlaceholder, 0x400020: ErrPlaceholder, 0x420: nil, 0x80420: nil} {
		if err := checkPresent(attributes); !errors.Is(err, want) {
			t.Errorf("%#x: got %v", attributes, err)
		}
	}
}

func TestAJunctionNamesItsTargetTwice(t *testing.T) {
	data := junctionData(`C:\é`)
	words := make([]uint16, len(data)/2)
	if _, err := binary.Decode(data, binary.LittleEndian, words); err != nil {
		t.Fatal(err)
	}
	text := func(at int) string { return windows.UTF16ToString(words[8+words[at]/2:][:words[at+1]/2]) }
	if int(words[2]) != len(data)-8 || text(4) != `\??\C:\é` || text(6) != `C:\é` {
		t.Errorf("got %x", data)
	}
	if !suitsJunction(`C:\absent`) || suitsJunction(`..\near`) || suitsJunction(`\\host\share\dir`) {
		t.Error("a junction leads only to a whole path on a drive")
	}
}
