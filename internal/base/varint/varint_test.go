package varint

import (
	"encoding/binary"
	"math"
	"testing"
)

func TestAFaultSticks(t *testing.T) {
	for name, read := range map[string]func(*Decoder){
		"over the limit": func(d *Decoder) { d.Uint(199) },
		"long string":    func(d *Decoder) { d.Bytes() },
		"absurd count":   func(d *Decoder) { d.Count(2) },
		"past the end":   func(d *Decoder) { d.Next(5) },
	} {
		d := NewDecoder(AppendUints(nil, 200, 1, 1))
		if read(d); !d.Failed() || d.Uint32() != 0 || d.Len() != 0 || !d.Failed() {
			t.Errorf("%s: the decoder went on", name)
		}
	}
}

func FuzzRoundTrip(f *testing.F) {
	f.Add(int64(math.MinInt64), uint32(math.MaxUint32), "\x00\xff")
	f.Add(int64(1), uint32(128), "")
	f.Fuzz(func(t *testing.T, signed int64, unsigned uint32, text string) {
		data := AppendString(AppendUints(binary.AppendVarint(nil, signed), unsigned), text)
		for _, n := range []int{0, 1, len(data) / 2, len(data) - 1, len(data)} {
			d := NewDecoder(data[:n])
			a, b, c := d.Int(), d.Uint32(), d.String("likely")
			if d.Failed() != (n < len(data)) || !d.Failed() && (a != signed || b != unsigned || c != text) {
				t.Fatalf("%d of %d bytes give %d, %d, %q", n, len(data), a, b, c)
			}
		}
	})
}
