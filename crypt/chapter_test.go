package crypt_test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/big"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/vectors"
)

func labelOf(path string, contents []byte) crypt.Label {
	return crypt.Label{
		Path: path, Size: int64(len(contents)), SHA256: sha256.Sum256(contents), Mode: 0o4755, Mtime: [2]int64{-1 << 63, 999_999_999}, Stored: 7,
	}
}

func finish(w *crypt.Writer, contents []byte) {
	check.Must(w.Write(contents))
	check.OK(w.Finish(sha256.Sum256(contents)))
}

func seal(ring *crypt.Keyring, contents []byte) []byte {
	var object bytes.Buffer
	finish(check.Must(crypt.NewWriter(&object, ring, labelOf("folder/file", contents))), contents)
	return object.Bytes()
}

// readers are the two ways to open an object. Each returns what it gave before any error.
var readers = map[string]func(ring *crypt.Keyring, object []byte, size int) ([]byte, error){
	"stream": func(ring *crypt.Keyring, object []byte, size int) ([]byte, error) {
		r, err := crypt.NewReader(bytes.NewReader(object), ring, int64(size))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(r)
	},
	"ranges": func(ring *crypt.Keyring, object []byte, _ int) ([]byte, error) {
		r, err := crypt.NewReaderAt(bytes.NewReader(object), int64(len(object)), ring)
		if err != nil {
			return nil, err
		}
		return io.ReadAll(io.NewSectionReader(r, 0, r.Label().Size))
	},
}

func wantContents(t check.Failer, ring *crypt.Keyring, object, contents []byte) {
	t.Helper()
	for name, read := range readers {
		if got, err := read(ring, object, len(contents)); err != nil || !bytes.Equal(got, contents) {
			t.Fatalf("%s: got %d of %d bytes, %v", name, len(got), len(contents), err)
		}
	}
}

func wantDamage(t *testing.T, ring *crypt.Keyring, object, contents []byte, what ...any) {
	t.Helper()
	for name, read := range readers {
		got, err := read(ring, object, len(contents))
		if check.Damaged(t, err, name, what); !bytes.HasPrefix(contents, got) {
			t.Fatalf("%s %v: wrong bytes came before the error", name, what)
		}
	}
}

func TestChaptersRoundTrip(t *testing.T) {
	ring := crypt.NewKeyring()
	rapid.Check(t, func(t *rapid.T) {
		// Contents, padding and label each get to end on either side of a chapter's end.
		size := max(0, rapid.IntRange(0, 4).Draw(t, "chapters")*crypt.ChapterSize+rapid.IntRange(-300, 2).Draw(t, "off"))
		contents := check.Noise(1, size)
		clear(contents[size-min(size, rapid.IntRange(0, 2000).Draw(t, "zeros at the end")):])
		label := labelOf(string(check.Noise(2, rapid.SampledFrom([]int{1, 30, 12200, 40000}).Draw(t, "path"))), contents)
		declared := label
		declared.Size += rapid.SampledFrom([]int64{0, 0, 1, 100_000}).Draw(t, "shrank by")

		var object bytes.Buffer
		object.Grow(rapid.SampledFrom([]int{0, 200_000}).Draw(t, "room to seal in place"))
		w := check.Must(crypt.NewWriter(&object, ring, declared))
		steps := rapid.SampledFrom([]int{7, crypt.ChapterSize - 1, crypt.ChapterSize, crypt.ChapterSize + 1, 100_000})
		for part := range slices.Chunk(contents, steps.Draw(t, "write")) {
			check.Must(w.Write(part))
		}
		if check.OK(w.Finish(label.SHA256)); int64(object.Len()) != w.Size() {
			t.Fatalf("the object has %d bytes, and %d were promised", object.Len(), w.Size())
		}

		var got bytes.Buffer
		stream := check.Must(crypt.NewReader(iotest.HalfReader(bytes.NewReader(object.Bytes())), ring, label.Size))
		check.Must(io.CopyBuffer(struct{ io.Writer }{&got}, stream, make([]byte, steps.Draw(t, "read"))))
		ranged := check.Must(crypt.NewReaderAt(bytes.NewReader(object.Bytes()), w.Size(), ring))
		if !bytes.Equal(got.Bytes(), contents) || stream.Label() != label || ranged.Label() != label || stream.Salt() != w.Salt() || ranged.Salt() != w.Salt() {
			t.Fatal("the contents, the label or the salt changed")
		}
		near := rapid.Custom(func(t *rapid.T) int {
			return max(0, rapid.SampledFrom([]int{0, crypt.ChapterSize, 2 * crypt.ChapterSize, size}).Draw(t, "near")+rapid.IntRange(-2, 2).Draw(t, "by"))
		})
		for range 8 {
			offset, p := near.Draw(t, "offset"), make([]byte, near.Draw(t, "length"))
			want := contents[min(offset, size):min(offset+len(p), size)]
			if n, err := ranged.ReadAt(p, int64(offset)); !bytes.Equal(p[:n], want) || errors.Is(err, io.EOF) != (n < len(p)) {
				t.Fatalf("got %d bytes and %v, want %d", n, err, len(want))
			}
		}
	})
}

func TestPadding(t *testing.T) {
	for _, v := range vectors.Read[[][2]int64](t, "padding") {
		if got := crypt.Padded(v[0]); got != v[1] {
			t.Errorf("%d is padded to %d, want %d", v[0], got, v[1])
		}
	}
	ring := crypt.NewKeyring()
	if a, b := len(seal(ring, make([]byte, 100_000))), len(seal(ring, make([]byte, 100_100))); a != b {
		t.Errorf("files of nearly one size take %d and %d bytes", a, b)
	}
}

func objectCipher(ring *crypt.Keyring, salt [16]byte) cipher.AEAD {
	key := check.Must(pbkdf2.Key(sha256.New, string(ring.Generations[0].ContentKey[:]), salt[:], 1, 16))
	return check.Must(cipher.NewGCM(check.Must(aes.NewCipher(key))))
}

func TestNoncesCarryAndWrap(t *testing.T) {
	ring, contents := crypt.NewKeyring(), check.Noise(1, 4*crypt.ChapterSize)
	for _, bits := range []uint{32, 64, 96} {
		iv := new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), bits), big.NewInt(2))
		var out bytes.Buffer
		w := check.Must(crypt.NewWriter(&out, ring, labelOf("f", contents)))
		w.SetIV([12]byte(iv.FillBytes(make([]byte, 12))))
		finish(w, contents)
		object := out.Bytes()
		for i := range 4 {
			nonce := new(big.Int).Add(iv, big.NewInt(int64(i))).FillBytes(make([]byte, 13))[1:]
			chapter := object[crypt.HeaderSize+i*crypt.SealedChapterSize:][:crypt.SealedChapterSize]
			if _, err := objectCipher(ring, w.Salt()).Open(nil, nonce, chapter, object[:52]); err != nil {
				t.Errorf("chapter %d is not sealed with the nonce %x", i, nonce)
			}
		}
		wantContents(t, ring, object, contents)
	}
}

func TestMetadataHoldsThePaddedPath(t *testing.T) {
	ring := crypt.NewKeyring()
	for length, zeros := range map[int]int{1: 31, 32: 0, 33: 31} {
		path := strings.Repeat("\xff", length)
		w := check.Must(crypt.NewWriter(io.Discard, ring, crypt.Label{Path: path}))
		sealed := check.Must(base64.RawURLEncoding.DecodeString(w.Metadata()["encrypted_file_name"]))
		got, err := objectCipher(ring, w.Salt()).Open(nil, sealed[:12], sealed[12:], nil)
		if string(got) != path+strings.Repeat("\x00", zeros) || w.Metadata()["encrypted_format"] != "PBKDF2_AES_GCM" {
			t.Errorf("a path of %d bytes gives %q, %v", length, got, err)
		}
	}
}

func TestEveryChangeToASmallObjectIsDamage(t *testing.T) {
	ring, contents := crypt.NewKeyring(), []byte("the contents")
	object := seal(ring, contents)
	for i, changed := range check.Flips(object) {
		wantDamage(t, ring, changed, contents, "flip", i)
		if crypt.MendChecksum(changed); !bytes.Equal(changed, object) {
			wantDamage(t, ring, changed, contents, "flip with the checksum mended", i)
		}
		wantDamage(t, ring, object[:i], contents, "cut", i)
	}
	wantDamage(t, ring, append(object, 0), contents, "longer")
	wantDamage(t, crypt.NewKeyring(), object, contents, "other keys")
}

func TestChaptersCannotBeMovedOrDropped(t *testing.T) {
	ring, contents := crypt.NewKeyring(), check.Noise(1, 3*crypt.ChapterSize)
	object, other := seal(ring, contents), seal(ring, contents)
	at := func(i int) int { return crypt.HeaderSize + i*crypt.SealedChapterSize }
	header, mark := object[:at(0)], object[len(object)-16:]
	// Without chapter 0, and with the IV and count that would make the rest line up.
	shifted := slices.Concat(header, object[at(1):])
	binary.BigEndian.PutUint64(shifted[36:], binary.BigEndian.Uint64(shifted[36:])+1)
	shifted[51]--
	crypt.MendChecksum(shifted)
	for name, changed := range map[string][]byte{
		"swapped":          slices.Concat(header, object[at(1):at(2)], object[at(0):at(1)], object[at(2):]),
		"from another":     slices.Concat(object[:at(1)], other[at(1):at(2)], object[at(2):]),
		"last dropped":     slices.Concat(object[:at(3)], mark),
		"cut at a chapter": object[:at(2)],
		"shifted":          shifted,
		"flipped text":     check.Flip(object, at(1)),
		"flipped tag":      check.Flip(object, at(2)-1),
	} {
		wantDamage(t, ring, changed, contents, name)
	}
}

func TestOlderGenerationsOpenButDoNotSeal(t *testing.T) {
	old, contents := crypt.NewKeyring(), check.Noise(1, 40_000)
	rekeyed := old.Next().Next()
	wantContents(t, rekeyed, seal(old, contents), contents)
	wantDamage(t, old, seal(rekeyed, contents), contents, "sealed after a rekey")
}

func TestAStreamOfAnotherSizeIsDamage(t *testing.T) {
	ring := crypt.NewKeyring()
	object := seal(ring, make([]byte, 5000)) // Zeros look like padding.
	for _, size := range []int{0, 4999, 5001, 6000, 1 << 30} {
		_, err := readers["stream"](ring, object, size)
		check.Damaged(t, err, size)
	}
	large := seal(ring, bytes.Repeat([]byte{1}, 24<<20))
	check.Allocates(t, 16<<20, func() {
		_, err := readers["stream"](ring, large, 0)
		check.Damaged(t, err)
	})
}

type brokenAt struct{ err error }

func (b brokenAt) ReadAt([]byte, int64) (int, error) { return 0, b.err }

func TestABrokenTransferIsNotDamage(t *testing.T) {
	ring := crypt.NewKeyring()
	object := seal(ring, make([]byte, 40_000))
	broken := fmt.Errorf("the connection closed: %w", io.EOF)
	r := check.Must(crypt.NewReader(io.MultiReader(bytes.NewReader(object[:20_000]), iotest.ErrReader(broken)), ring, 40_000))
	_, streamed := io.ReadAll(r)
	_, ranged := crypt.NewReaderAt(brokenAt{broken}, int64(len(object)), ring)
	if !errors.Is(streamed, broken) || !errors.Is(ranged, broken) {
		t.Errorf("got %v and %v", streamed, ranged)
	}
}

func TestWriterRefusesWhatCouldNotBeRead(t *testing.T) {
	ring := crypt.NewKeyring()
	for name, label := range map[string]crypt.Label{
		"negative size": {Size: -1}, "huge size": {Size: 64 << 40}, "file type in the mode": {Mode: 0o100644},
		"nanoseconds": {Mtime: [2]int64{0, 1e9}}, "long path": {Path: strings.Repeat("x", 2<<20)},
	} {
		if _, err := crypt.NewWriter(io.Discard, ring, label); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	w := check.Must(crypt.NewWriter(io.Discard, ring, crypt.Label{Size: 1}))
	if _, err := w.Write([]byte("ab")); err == nil || w.Finish([32]byte{}) == nil {
		t.Error("more than the declared size was accepted")
	}
}

func FuzzObject(f *testing.F) {
	ring, contents := vectors.Ring(f), []byte("the contents")
	f.Add(seal(ring, contents))
	f.Fuzz(func(t *testing.T, object []byte) {
		if object = slices.Clone(object); len(object) >= crypt.HeaderSize {
			crypt.MendChecksum(object)
		}
		for name, read := range readers {
			if got, err := read(ring, object, len(contents)); err != nil {
				check.Damaged(t, err, name)
			} else if !bytes.Equal(got, contents) {
				t.Fatalf("%s gave %q", name, got)
			}
		}
	})
}

// FuzzPlaintext reaches behind the encryption: the two readers must agree on any authentic object.
func FuzzPlaintext(f *testing.F) {
	ring, label := vectors.Ring(f), labelOf("f", []byte("abc")).Text()
	f.Add(binary.BigEndian.AppendUint32(slices.Concat([]byte("abc\x00\x00"), label), uint32(len(label))), uint16(3))
	f.Add([]byte("{}\xff\xff\xff\xff"), uint16(0))
	f.Fuzz(func(t *testing.T, plain []byte, size uint16) {
		object := crypt.SealPlaintext(ring, plain)
		ranged, rangedErr := readers["ranges"](ring, object, 0)
		if rangedErr != nil {
			check.Damaged(t, rangedErr)
		}
		if streamed, err := readers["stream"](ring, object, int(size)); err != nil {
			check.Damaged(t, err)
		} else if rangedErr != nil || !bytes.Equal(streamed, ranged) || !bytes.Equal(streamed, plain[:size]) {
			t.Fatalf("the stream gave %q, and ranges %q, %v", streamed, ranged, rangedErr)
		}
	})
}

func FuzzLabel(f *testing.F) {
	f.Add(labelOf("folder/\xff", nil).Text())
	f.Add([]byte(`{"later": [1], "size": 1}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if label, err := crypt.ParseLabel(text); err != nil {
			check.Damaged(t, err)
		} else if again, err := crypt.ParseLabel(label.Text()); again != label {
			t.Fatalf("%+v became %+v, %v", label, again, err)
		}
	})
}
