package vectors

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/naming"
)

func same[T any](t *testing.T, what string, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-vector +Quire):\n%s", what, diff)
	}
}

// each returns a list of vectors, which must not be empty.
func each[T any](t *testing.T, field string) []T {
	list := Read[[]T](t, field)
	if len(list) == 0 {
		t.Fatalf("there are no %s", field)
	}
	return list
}

func TestKeyFile(t *testing.T) {
	v := Read[struct {
		Text, Passphrase, Record string
		SlotKey                  Hex
	}](t, "keyFile")
	file := check.Must(crypt.ParseKeyFile([]byte(v.Text)))
	ring, _, err := file.Unlock(v.Passphrase)
	if want := Ring(t); err != nil || !ring.Covers(want) || !want.Covers(ring) {
		t.Fatalf("the key file gives other keys: %v", err)
	}
	same(t, "rewritten", v.Text, string(file.Marshal(ring)))

	var fields struct {
		Slots []struct {
			Time, MemoryKiB   uint32
			Threads           uint8
			EncryptionKeySalt Hex
		}
	}
	check.OK(json.Unmarshal([]byte(v.Text), &fields))
	s := fields.Slots[0]
	same(t, "slot key", v.SlotKey, argon2.IDKey(norm.NFC.Bytes([]byte(v.Passphrase)), s.EncryptionKeySalt, s.Time, s.MemoryKiB, s.Threads, 32))

	// The record's tag shows a machine that is still on the first generation that it may write.
	r, _ := keystore.ParseRecord(v.Record)
	same(t, "serial", r.Serial, file.Serial)
	ring.Generations = ring.Generations[:1]
	before := keystore.Keys{File: &crypt.KeyFile{Serial: 1}, Ring: ring, Records: []keystore.Record{r}}
	same(t, "contested", false, check.Must(before.Contested(t.Context(), stock(t, map[string]Hex{v.Record: Hex(v.Text)}))))
}

func TestDerivedKeys(t *testing.T) {
	ring := Ring(t)
	for _, v := range each[struct {
		From, Word string
		Key        Hex
	}](t, "derived") {
		key := crypt.Derive(map[string]crypt.Key{"nameKey": ring.NameKey, "indexKey": ring.Generations[1].IndexKey}[v.From], v.Word)
		same(t, v.Word, v.Key, key[:])
	}
}

func TestNames(t *testing.T) {
	namer := naming.New(Ring(t).NameKey)
	for _, v := range each[struct {
		Path, Salt Hex
		Name       string
	}](t, "names") {
		same(t, string(v.Path), v.Name, namer.Object(string(v.Path), [16]byte(v.Salt)))
	}
}

func TestChapters(t *testing.T) {
	ring := Ring(t)
	for _, v := range each[struct {
		Name, Text, EncryptedFileName string
		Repeat                        int
		Key, Object                   Hex
		Label                         struct {
			Path         string
			Size, Stored int64
			SHA256       Hex
			Mode         uint32
			Mtime        [2]int64
		}
	}](t, "chapters") {
		contents, l := strings.Repeat(v.Text, v.Repeat), v.Label
		path := string(check.Must(base64.RawURLEncoding.DecodeString(l.Path)))
		label := crypt.Label{Path: path, Size: l.Size, SHA256: [32]byte(l.SHA256), Mode: l.Mode, Mtime: l.Mtime, Stored: l.Stored}
		same(t, "checksum", label.SHA256, sha256.Sum256([]byte(contents)))

		stream := check.Must(crypt.NewReader(bytes.NewReader(v.Object), ring, l.Size))
		same(t, "streamed", contents, string(check.Must(io.ReadAll(stream))))
		same(t, "streamed label", label, stream.Label())
		random := check.Must(crypt.NewReaderAt(bytes.NewReader(v.Object), int64(len(v.Object)), ring))
		same(t, "ranged", contents, string(check.Must(io.ReadAll(io.NewSectionReader(random, 0, l.Size)))))
		same(t, "ranged label", label, random.Label())
		same(t, "name", v.Name, naming.New(ring.NameKey).Object(path, random.Salt()))
		same(t, "size", int64(len(v.Object)), check.Must(crypt.NewWriter(io.Discard, ring, label)).Size())

		name := check.Must(base64.RawURLEncoding.DecodeString(v.EncryptedFileName))
		name = check.Must(check.Must(cipher.NewGCM(check.Must(aes.NewCipher(v.Key)))).Open(nil, name[:12], name[12:], nil))
		same(t, "name in the metadata", path, strings.TrimRight(string(name), "\x00"))
	}
}

func TestBlocks(t *testing.T) {
	methods := map[crypt.Compression]bool{}
	for _, v := range each[struct {
		Kind              string
		Flags             uint64
		Plaintext, Stored Hex
	}](t, "blocks") {
		blocks := crypt.NewBlocks(Ring(t), map[string]crypt.BlockKind{"index": crypt.IndexBlock}[v.Kind])
		same(t, "id", crypt.BlockID(v.Stored), blocks.ID(sha256.Sum256(v.Plaintext)))
		same(t, "flags", v.Flags, binary.LittleEndian.Uint64(v.Stored[34:]))
		plain, opt, err := framing.OpenBlock(blocks, v.Stored, nil)
		same(t, "plaintext", v.Plaintext, check.Must(plain, err))
		again := blocks.Seal(nil, crypt.BlockID{}, v.Plaintext, opt)
		same(t, "flags when sealed again", uint32(v.Flags), binary.LittleEndian.Uint32(again[2:]))
		methods[opt.Compression] = true
	}
	same(t, "methods", 3, len(methods))
}
