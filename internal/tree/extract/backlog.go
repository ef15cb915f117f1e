package extract

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"iter"

	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// backlog holds any number of nodes for later, in bounded memory, sorted by a key.
type backlog struct {
	sorter *spill.Sorter
	// The decoder reads the first message at once, since that describes the type.
	// All later ones stand alone, and can be decoded in any order.
	wire    bytes.Buffer
	encoder *gob.Encoder
	decoder *gob.Decoder
	record  []byte
}

func newBacklog(tempDir string) *backlog { return &backlog{sorter: spill.NewSorter(tempDir)} }

// add takes a copy of n. No key may be the start of another.
func (b *backlog) add(key []byte, n *node) error {
	if b.encoder == nil {
		b.encoder, b.decoder = gob.NewEncoder(&b.wire), gob.NewDecoder(&b.wire)
		if err := b.encoder.Encode(&node{Entry: new(manifest.Entry)}); err != nil {
			return err
		}
		if err := b.decoder.Decode(new(node)); err != nil {
			return err
		}
	}
	if err := b.encoder.Encode(n); err != nil {
		return err
	}
	b.record = append(append(b.record[:0], key...), b.wire.Next(b.wire.Len())...)
	b.record = binary.BigEndian.AppendUint32(b.record, uint32(len(key)))
	return b.sorter.Add(b.record)
}

func (b *backlog) all() iter.Seq2[*node, error] {
	return func(yield func(*node, error) bool) {
		for record, err := range b.sorter.All() {
			n := new(node)
			if err == nil {
				end := len(record) - 4
				b.wire.Write(record[binary.BigEndian.Uint32(record[end:]):end])
				err = b.decoder.Decode(n)
			}
			if !yield(n, err) {
				return
			}
		}
	}
}

func (b *backlog) close() { _ = b.sorter.Close() }
