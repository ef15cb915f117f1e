package framing

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/vectors"
)

func TestARecordIsBoundToItsNameAndWhole(t *testing.T) {
	blocks, body := crypt.NewBlocks(crypt.NewKeyring(), crypt.IndexBlock), check.Noise(1, crypt.MaxBlockSize+100)
	sealed, other := Seal(blocks, "name", body, nil), Seal(blocks, "name", check.Flip(body, len(body)-1), nil)
	if got, _, err := Open(blocks, "name", sealed); err != nil || !bytes.Equal(got, body) {
		t.Fatalf("got %d bytes, %v", len(got), err)
	}
	_, _, err := Open(blocks, "other", sealed)
	check.Damaged(t, err, "renamed")
	first, _ := BlockLength(sealed)
	for name, changed := range map[string][]byte{
		"empty": nil, "torn": sealed[:len(sealed)-1], "first block only": sealed[:first],
		"reordered": slices.Concat(sealed[first:], sealed[:first]), "spliced": slices.Concat(sealed[:first], other[first:]),
	} {
		_, _, err := Open(blocks, "name", changed)
		check.Damaged(t, err, name)
	}
}

func TestARecordCannotInflateWithoutBound(t *testing.T) {
	blocks := crypt.NewBlocks(crypt.NewKeyring(), crypt.IndexBlock)
	zeros := AppendBlock(nil, blocks, crypt.BlockID{}, make([]byte, crypt.MaxBlockSize), crypt.BlockOptions{Compression: crypt.Zstd})
	check.Allocates(t, 8*MaxSize, func() {
		_, _, err := Open(blocks, "name", bytes.Repeat(zeros, 1000))
		check.Damaged(t, err)
	})
}

// FuzzOpen tries its input as an object, and as the plaintext of an authentic one.
func FuzzOpen(f *testing.F) {
	blocks := crypt.NewBlocks(vectors.Ring(f), crypt.IndexBlock)
	sealed := Seal(blocks, "name", []byte("body"), nil)
	plain, _, err := OpenBlock(blocks, slices.Clone(sealed), nil)
	f.Add(sealed)
	f.Add(check.Must(plain, err))
	f.Add([]byte("R\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, object := range [][]byte{data, AppendBlock(nil, blocks, crypt.BlockID{}, data, crypt.BlockOptions{})} {
			if body, _, err := Open(blocks, "name", object); err == nil && string(body) != "body" {
				t.Fatalf("got %q", body)
			} else if err != nil && !errors.Is(err, errors.ErrUnsupported) {
				check.Damaged(t, err)
			}
		}
	})
}
