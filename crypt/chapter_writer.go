package crypt

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"sync"
)

// Writer seals one file as an object, under a salt that is never used again.
// To read the file a second time, make a new Writer.
type Writer struct {
	dst      io.Writer
	chapters *chapters
	label    Label
	// plainSize is the whole plaintext: contents, padding and label.
	plainSize, written, sealed int64
	buffers                    *chapterBuffers
	pending                    []byte
	err                        error
}

type chapterBuffers struct {
	plain  [chapterSize]byte
	sealed [sealedChapterSize + len(closingMark) + 1]byte
}

// spareBuffers saves 32 KiB of garbage for each small file.
var spareBuffers = sync.Pool{New: func() any { return new(chapterBuffers) }}

// NewWriter starts an object for the file that label describes. The label's Size is the
// most that may be written, and its SHA256 is given later, to Finish. Nothing reaches dst
// before the first Write or Finish, so the caller may first ask for Salt and Size.
//
// If dst has an AvailableBuffer method, as bytes.Buffer does, chapters are sealed in place.
func NewWriter(dst io.Writer, ring *Keyring, label Label) (*Writer, error) {
	buffers := spareBuffers.Get().(*chapterBuffers)
	labelSize := int64(len(label.appendTo(buffers.plain[:0])))
	if labelSize > maxLabelSize {
		return nil, fmt.Errorf("a path of %d bytes is too long to store", len(label.Path))
	}
	if !label.inRange() {
		return nil, fmt.Errorf("the size %d, mode %#o or mtime %d is out of range", label.Size, label.Mode, label.Mtime)
	}
	if label.Size > maxChapters*chapterSize-maxLabelSize-maxPaddingStep {
		return nil, fmt.Errorf("a file of %d bytes is over the limit of 64 TiB", label.Size)
	}
	plainSize := padded(label.Size + labelSize)
	return &Writer{
		dst: dst, label: label, plainSize: plainSize, buffers: buffers, pending: buffers.plain[:0],
		chapters: newChapters(ring.sealing(), (plainSize+chapterSize-1)/chapterSize),
	}, nil
}

// Salt is the object's salt.
func (w *Writer) Salt() [16]byte { return w.chapters.salt() }

// Size is the size that the object will have.
func (w *Writer) Size() int64 {
	return w.chapters.start() + w.plainSize + w.chapters.count*tagSize + int64(len(closingMark))
}

// Metadata returns what a store with object metadata should attach to the object.
func (w *Writer) Metadata() map[string]string {
	const ivSize, step = 12, 32
	size := (len(w.label.Path) + step - 1) / step * step
	name := make([]byte, ivSize+size, ivSize+size+tagSize)
	rand.Read(name[:ivSize])
	copy(name[ivSize:], w.label.Path)
	name = w.chapters.aead.Seal(name[:ivSize], name[:ivSize], name[ivSize:], nil)
	return map[string]string{
		"encrypted_format":    "PBKDF2_AES_GCM",
		"encrypted_file_name": base64.RawURLEncoding.EncodeToString(name),
	}
}

// Write seals more of the file's contents.
func (w *Writer) Write(p []byte) (int, error) {
	if w.err == nil && w.written+int64(len(p)) > w.label.Size {
		w.err = fmt.Errorf("more than the declared %d bytes were written", w.label.Size)
	}
	if w.add(p); w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// Finish ends the object; sum is the SHA-256 of what was written. If that was less than
// declared, the label has the true size and padding takes up the difference.
func (w *Writer) Finish(sum [32]byte) error {
	if w.err != nil {
		return w.err
	}
	w.label.Size, w.label.SHA256 = w.written, sum
	label := w.label.appendTo(make([]byte, 0, 256))
	var zeros [1024]byte
	for w.err == nil && w.written < w.plainSize-int64(len(label)) {
		w.add(zeros[:min(int64(len(zeros)), w.plainSize-int64(len(label))-w.written)])
	}
	w.add(label)
	if len(w.pending) > 0 {
		w.seal(w.pending)
	}
	w.emit([]byte(closingMark))
	spareBuffers.Put(w.buffers)
	err := w.err
	w.buffers, w.pending, w.err = nil, nil, errors.New("the object is finished")
	return err
}

func (w *Writer) add(p []byte) {
	w.written += int64(len(p))
	for len(p) > 0 && w.err == nil {
		n := min(len(p), chapterSize-len(w.pending))
		if n == chapterSize {
			w.seal(p[:n])
		} else if w.pending = append(w.pending, p[:n]...); len(w.pending) == chapterSize {
			w.seal(w.pending)
			w.pending = w.pending[:0]
		}
		p = p[n:]
	}
}

func (w *Writer) seal(plain []byte) {
	if w.sealed == 0 {
		w.emit(w.chapters.header[:])
		if w.chapters.envelope != nil {
			w.emit(w.chapters.envelope)
		}
	}
	out := w.buffers.sealed[:0]
	if direct, ok := w.dst.(interface{ AvailableBuffer() []byte }); ok {
		if room := direct.AvailableBuffer(); cap(room) >= len(plain)+tagSize {
			out = room
		}
	}
	w.emit(w.chapters.seal(out, plain, w.sealed))
	w.sealed++
}

func (w *Writer) emit(sealed []byte) {
	if w.err == nil {
		_, w.err = w.dst.Write(sealed)
	}
}
