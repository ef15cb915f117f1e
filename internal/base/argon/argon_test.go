package argon

import (
	"bytes"
	"fmt"
	"testing"

	"golang.org/x/crypto/argon2"
)

func FuzzAgreesWithTheLibrary(f *testing.F) {
	for _, memoryKiB := range []uint16{0, 8, 11, 12, 37, 512, 516, 1030, 4099} {
		f.Add([]byte("correct horse"), []byte("0123456789abcdef"), uint8(memoryKiB), memoryKiB, uint8(0))
	}
	f.Add([]byte{}, []byte{}, uint8(0), uint16(64), uint8(0))
	f.Add(bytes.Repeat([]byte{0xff}, 300), []byte("salt"), uint8(2), uint16(64), uint8(3))
	f.Fuzz(func(t *testing.T, passphrase, salt []byte, passes uint8, memoryKiB uint16, lanes uint8) {
		agree(t, passphrase, salt, uint32(passes%5+1), uint32(memoryKiB%5000), lanes%4+1)
	})
}

func TestAgreesAtTheStandardCost(t *testing.T) {
	agree(t, []byte("correct horse"), []byte("0123456789abcdef"), 5, 64<<10, 1)
	if (best() != nil) != (len(mixers()) > 0) {
		t.Error("no mixer passed its check")
	}
}

func agree(t *testing.T, passphrase, salt []byte, passes, memoryKiB uint32, lanes uint8) {
	t.Helper()
	want := argon2.IDKey(passphrase, salt, passes, memoryKiB, lanes, KeySize)
	if got := IDKey(passphrase, salt, passes, memoryKiB, lanes); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
	for i, mix := range mixers() {
		if lanes == 1 && !bytes.Equal(derive(mix, passphrase, salt, passes, memoryKiB), want) {
			t.Errorf("mixer %d differs at %d passes over %d KiB", i, passes, memoryKiB)
		}
	}
}

func BenchmarkStandardCost(b *testing.B) {
	b.Run("library", func(b *testing.B) {
		for b.Loop() {
			argon2.IDKey(nil, nil, 5, 64<<10, 1, KeySize)
		}
	})
	for i, mix := range mixers() {
		b.Run(fmt.Sprint("mixer-", i), func(b *testing.B) {
			for b.Loop() {
				derive(mix, nil, nil, 5, 64<<10)
			}
		})
	}
}
