package sync_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/sync"
)

// The objects here are sealed with the vault's own keys, so only the checks behind the encryption can refuse them.

func TestAnAuthenticButMalformedIndexPageIsDamage(t *testing.T) {
	for name, forge := range map[string]func(page []byte) []byte{
		"parent": func(page []byte) []byte { return bytes.Replace(page, []byte(".x"), []byte(".."), 1) },
		"count": func(page []byte) []byte {
			return slices.Concat(page[:2], binary.AppendUvarint(nil, math.MaxInt64), page[3:])
		},
		"branch for a leaf": func([]byte) []byte { return []byte{'B', 1, 0} },
	} {
		t.Run(name, func(t *testing.T) {
			inBothLayouts(t, func(w *world) {
				w.write("sound: kept")
				w.backup()
				w.ok(w.CommitForged(w.ctx, "forged", []string{".x"}, bytes.Clone))
				w.verifies()
				w.ok(w.CommitForged(w.ctx, "forged", []string{".x"}, forge))
				w.newMachine()
				w.isDamagedButForSound()
				w.is(w.view().Find(w.ctx, "", "*", func(sync.Match) error { return nil }), sync.ErrDamaged)
				_, err := w.Prune(w.ctx, sync.PruneOptions{})
				w.is(err, sync.ErrDamaged)
			})
		})
	}
}

func TestAnAuthenticBlockThatInflatesTooFarIsDamage(t *testing.T) {
	const size = 4 * crypt.MaxBlockSize
	bomb := check.Must(zstd.NewWriter(nil)).EncodeAll(make([]byte, size), nil)
	for reason, declared := range map[string]uint32{"claims more": size, "does not inflate": crypt.MaxBlockSize} {
		t.Run(reason, func(t *testing.T) {
			w := newWorld(t, sync.Packs)
			// The text shrinks, and is too large for a bundle and too small for two blocks.
			w.write("sound: kept", "text: "+hex.EncodeToString(w.writeRandom("text", 1, 150<<10)))
			w.backup()
			w.reframeLargestBlock(declared, bomb)
			w.newMachine()
			w.isDamagedButForSound()
			w.equal(w.problems[0], "photos/text")
			_, err := os.Lstat(w.path("out/photos/text"))
			w.is(err, os.ErrNotExist)
			got, err := w.cat("", "photos/text")
			w.is(err, sync.ErrDamaged)
			w.equal(len(got), 0)
			if !strings.Contains(err.Error(), reason) {
				t.Errorf("refused for another reason: %v", err)
			}
		})
	}
}

// isDamagedButForSound checks that restore and verify report damage, and that photos/sound comes back.
func (w *world) isDamagedButForSound() {
	w.Helper()
	_, err := w.Restore(w.ctx, sync.RestoreOptions{To: w.path("out")})
	w.is(err, sync.ErrDamaged)
	w.equal(string(check.Must(os.ReadFile(w.path("out/photos/sound")))), "kept")
	_, err = w.Verify(w.ctx, sync.VerifyOptions{Data: 1})
	w.is(err, sync.ErrDamaged)
}

// reframeLargestBlock puts other compressed bytes into the largest block of the largest pack, at the same length.
func (w *world) reframeLargestBlock(declared uint32, compressed []byte) {
	paths, _ := w.objects(contents)
	pack := check.Must(os.ReadFile(paths[0]))
	var largest []byte
	for at := range pack {
		if length, ok := framing.BlockLength(pack[at:]); ok && length > len(largest) {
			largest = pack[at:][:length]
		}
	}
	const nonceSize, keyAt, keyEnd = chacha20poly1305.NonceSizeX, 10, 82
	associated, block := largest[:framing.IDSize+keyAt], largest[framing.IDSize:]
	wrapped, data := block[keyAt:keyEnd], block[crypt.BlockHeaderSize:]
	wrapping := check.Must(chacha20poly1305.NewX(w.Keyring().Generations[0].ContentKey[:]))
	key := check.Must(wrapping.Open(nil, wrapped[:nonceSize], wrapped[nonceSize:], associated))

	frame := data[nonceSize : len(data)-chacha20poly1305.Overhead]
	clear(frame)
	binary.LittleEndian.PutUint32(frame, uint32(len(compressed)))
	binary.LittleEndian.PutUint32(frame[4:], declared)
	copy(frame[8:], compressed)
	check.Must(chacha20poly1305.NewX(key)).Seal(frame[:0], data[:nonceSize], frame, associated)
	w.ok(errors.Join(os.Chmod(paths[0], 0o600), os.WriteFile(paths[0], pack, 0o600)))
}
