package crypt_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
)

var leastCost = crypt.Cost{Time: 1, MemoryKiB: 8, Threads: 1}

// signedVault returns a key file of two generations, with the keyrings of its full and its write-only slot.
func signedVault() (text []byte, full, writer *crypt.Keyring) {
	ring, file := crypt.NewKeyring().Next(), crypt.NewKeyFile("files")
	check.OK(file.SetWriteOnlySlot("server", "server", ring, leastCost))
	check.OK(file.SetSlot("owner", "owner", ring, leastCost))
	text = file.Marshal(ring)
	return text, check.Must(unlockText(text, "owner")), check.Must(unlockText(text, "server"))
}

func unlockText(text []byte, passphrase string) (*crypt.Keyring, error) {
	file, err := crypt.ParseKeyFile(text)
	if err != nil {
		return nil, err
	}
	ring, _, err := file.Unlock(passphrase)
	return ring, err
}

func TestEveryByteOfASignedKeyFileCounts(t *testing.T) {
	text, _, _ := signedVault()
	for i, c := range text {
		// Base64 and hex are long, and alike throughout.
		if c == ' ' || c == '\n' || i%5 != 0 && c != '"' {
			continue
		}
		for _, passphrase := range []string{"owner", "server"} {
			if _, err := unlockText(check.Flip(text, i), passphrase); err == nil {
				t.Fatalf("%s took a change in %q", passphrase, text[max(i-20, 0):i+1])
			}
		}
	}
}

func TestASlotCannotBeRenamed(t *testing.T) {
	ring, file := crypt.NewKeyring(), crypt.NewKeyFile("files")
	check.OK(errors.Join(file.SetSlot("mine", "mine", ring, leastCost), file.SetSlot("left", "left", ring, leastCost)))
	text := file.Marshal(ring)
	check.Must(unlockText(text, "mine"))
	if _, err := unlockText(bytes.Replace(text, []byte(`"left"`), []byte(`"boss"`), 1), "mine"); !errors.Is(err, crypt.ErrDamaged) {
		t.Fatalf("got %v", err)
	}
}

func TestOnlyAFullKeyOpensAnEnvelope(t *testing.T) {
	_, full, writer := signedVault()
	data := bytes.Repeat([]byte("text "), 4000)
	var object bytes.Buffer
	w := check.Must(crypt.NewWriter(&object, writer.ForRun(), crypt.Label{Path: "a/b", Size: int64(len(data))}))
	check.Must(w.Write(data))
	check.OK(w.Finish(sha256.Sum256(data)))
	if w.Size() != int64(object.Len()) {
		t.Fatalf("it declared %d bytes, and has %d", w.Size(), object.Len())
	}
	sealer := crypt.NewBlocks(writer, crypt.ContentBlock)
	id := sealer.ID(sha256.Sum256(data))
	for kind, c := range map[string]struct {
		sealed []byte
		open   func([]byte, *crypt.Keyring) ([]byte, error)
	}{
		"stream": {object.Bytes(), func(sealed []byte, ring *crypt.Keyring) ([]byte, error) {
			r, err := crypt.NewReader(bytes.NewReader(sealed), ring, int64(len(data)))
			if err != nil {
				return nil, err
			}
			return io.ReadAll(r)
		}},
		"range": {object.Bytes(), func(sealed []byte, ring *crypt.Keyring) ([]byte, error) {
			r, err := crypt.NewReaderAt(bytes.NewReader(sealed), int64(len(sealed)), ring)
			if err != nil {
				return nil, err
			}
			return io.ReadAll(io.NewSectionReader(r, 0, r.Label().Size))
		}},
		"block": {sealer.Seal(nil, id, data, crypt.BlockOptions{}), func(sealed []byte, ring *crypt.Keyring) ([]byte, error) {
			plain, _, err := crypt.NewBlocks(ring, crypt.ContentBlock).Open(id, slices.Clone(sealed), nil)
			return plain, err
		}},
	} {
		for _, ring := range []*crypt.Keyring{full, full.Next()} {
			if got, err := c.open(c.sealed, ring); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("%s: %v", kind, err)
			}
		}
		if _, err := c.open(c.sealed, writer); !errors.Is(err, crypt.ErrWriteOnly) {
			t.Errorf("%s, with the key that sealed it: %v", kind, err)
		}
		for at := 0; at < 1400; at += 37 {
			for _, changed := range [][]byte{check.Flip(c.sealed, at), c.sealed[:at]} {
				if _, err := c.open(changed, full); !errors.Is(err, crypt.ErrDamaged) {
					t.Fatalf("%s, changed or cut at %d: %v", kind, at, err)
				}
			}
		}
	}
}
