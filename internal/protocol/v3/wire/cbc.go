package wire

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"io"

	"github.com/quire-backup/quire/internal/protocol/v3/cksum"
)

// chunkSize is how much of a file either end holds at a time.
const chunkSize = 128 << 10

// CipherSize is the length of a file of the given size once it is padded.
func CipherSize(size int64) int64 { return size/aes.BlockSize*aes.BlockSize + aes.BlockSize }

func (k SessionKey) block() cipher.Block {
	block, err := aes.NewCipher(k[:])
	if err != nil {
		panic(err) // only a key of another length is refused
	}
	return block
}

func padding(size int64) []byte {
	n := CipherSize(size) - size
	return bytes.Repeat([]byte{byte(n)}, int(n))
}

// SourceError is a failure to read the file being sent, as opposed to one of the network.
type SourceError struct{ error }

// Unwrap returns the cause.
func (e SourceError) Unwrap() error { return e.error }

// Encrypt writes head and then size bytes of src, encrypted, and returns their checksum.
// Head shares the first write, since one server fails when it arrives on its own.
func Encrypt(dst io.Writer, head []byte, src io.Reader, size int64, key SessionKey) (uint32, error) {
	var sum cksum.Digest
	mode := cipher.NewCBCEncrypter(key.block(), make([]byte, aes.BlockSize))
	buf := make([]byte, 0, len(head)+int(min(size, chunkSize))+aes.BlockSize)
	buf = append(buf, head...)
	for left := size; ; buf = buf[:0] {
		start, n := len(buf), int(min(left, chunkSize))
		buf = buf[:start+n]
		if _, err := io.ReadFull(src, buf[start:]); err != nil {
			return 0, SourceError{fmt.Errorf("reading the file: %w", err)}
		}
		_, _ = sum.Write(buf[start:])
		if left -= int64(n); left == 0 {
			buf = append(buf, padding(size)...)
		}
		mode.CryptBlocks(buf[start:], buf[start:])
		if _, err := dst.Write(buf); err != nil || left == 0 {
			return sum.Sum32(), err
		}
	}
}

// Decrypter turns the ciphertext of one file, cut anywhere, back into the file.
type Decrypter struct {
	dst      io.Writer
	mode     cipher.BlockMode
	sum      cksum.Digest
	size     int64
	expected int64  // ciphertext still to be read
	buf      []byte // read but not yet decrypted
}

// NewDecrypter returns a Decrypter that writes a file of the given size to dst.
func NewDecrypter(dst io.Writer, size int64, key SessionKey) *Decrypter {
	return &Decrypter{
		dst:      dst,
		mode:     cipher.NewCBCDecrypter(key.block(), make([]byte, aes.BlockSize)),
		size:     size,
		expected: CipherSize(size),
		buf:      make([]byte, 0, min(CipherSize(size), chunkSize)),
	}
}

// Expected is how much ciphertext is still to come.
func (d *Decrypter) Expected() int64 { return d.expected }

// Take reads the next n bytes of ciphertext from src.
func (d *Decrypter) Take(src io.Reader, n int64) error {
	if n > d.expected {
		return errors.New("there is more ciphertext than the file's size allows")
	}
	for n > 0 {
		room := d.buf[len(d.buf):cap(d.buf)]
		got, err := io.ReadFull(src, room[:min(n, int64(len(room)))])
		if err != nil {
			return err
		}
		d.buf = d.buf[:len(d.buf)+got]
		n -= int64(got)
		d.expected -= int64(got)
		if len(d.buf) == cap(d.buf) || d.expected == 0 {
			if err := d.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Decrypter) flush() error {
	plain := d.buf
	d.buf = d.buf[:0]
	d.mode.CryptBlocks(plain, plain)
	if d.expected == 0 {
		var padded bool
		if plain, padded = bytes.CutSuffix(plain, padding(d.size)); !padded {
			return errors.New("the file does not decrypt to its declared size: wrong key or damaged ciphertext")
		}
	}
	_, _ = d.sum.Write(plain)
	_, err := d.dst.Write(plain)
	return err
}

// Checksum returns the file's checksum, or an error if some of it has not come.
func (d *Decrypter) Checksum() (uint32, error) {
	if d.expected > 0 {
		return 0, fmt.Errorf("the file is %d bytes short of its declared size", d.expected)
	}
	return d.sum.Sum32(), nil
}
