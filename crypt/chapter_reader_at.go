package crypt

import (
	"encoding/binary"
	"errors"
	"io"
)

// ReaderAt opens any part of an object, reading only the chapters that hold it.
// It is safe for concurrent use if its source is.
type ReaderAt struct {
	src        io.ReaderAt
	ring       *Keyring
	chapters   *chapters // By pointer, so that the type stays comparable.
	storedSize int64
	label      Label
}

// NewReaderAt reads the header and the label of an object of storedSize bytes.
func NewReaderAt(src io.ReaderAt, storedSize int64, ring *Keyring) (*ReaderAt, error) {
	r := &ReaderAt{src: src, ring: ring, chapters: new(chapters), storedSize: storedSize}
	// One read has room for an envelope, as a second might be a request.
	head := make([]byte, max(min(headerSize+envelopeSize, storedSize), headerSize))
	if err := r.readStored(head, 0); err != nil {
		return nil, err
	}
	copy(r.chapters.header[:], head)
	if err := r.chapters.parse(); err != nil {
		return nil, err
	}
	copy(r.chapters.envelope, head[headerSize:])
	count := r.chapters.count
	plainSize := storedSize - r.chapters.start() - int64(len(closingMark)) - count*tagSize
	if plainSize <= max((count-1)*chapterSize, 4) || plainSize > count*chapterSize {
		return nil, damaged("the object's size does not fit its header")
	}
	tail, err := r.plaintext(plainSize-4, plainSize)
	if err != nil {
		return nil, err
	}
	labelSize := int64(binary.BigEndian.Uint32(tail[len(tail)-4:])) + 4
	if labelSize > min(maxLabelSize, plainSize) {
		return nil, damaged("the object's label is malformed")
	}
	if labelSize > int64(len(tail)) {
		if tail, err = r.plaintext(plainSize-labelSize, plainSize); err != nil {
			return nil, err
		}
	}
	if r.label, err = parseLabel(tail[int64(len(tail))-labelSize : len(tail)-4]); err != nil {
		return nil, err
	}
	if r.label.Size > plainSize-labelSize {
		return nil, damaged("the object's label is malformed")
	}
	return r, nil
}

// Salt is the object's salt.
func (r *ReaderAt) Salt() [16]byte { return r.chapters.salt() }

// Label is the object's label.
func (r *ReaderAt) Label() Label { return r.label }

// ReadAt gives the file's contents from an offset, with one read of the source.
func (r *ReaderAt) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, errors.New("negative offset")
	}
	if end := offset + min(int64(len(p)), r.label.Size-offset); end > offset {
		plain, err := r.plaintext(offset, end)
		if err != nil {
			return 0, err
		}
		n = copy(p[:end-offset], plain[offset%chapterSize:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// plaintext opens the whole chapters that hold the bytes from start to end.
func (r *ReaderAt) plaintext(start, end int64) ([]byte, error) {
	first, last := start/chapterSize, (end-1)/chapterSize
	from, to := r.chapters.start()+first*sealedChapterSize, r.chapters.start()+(last+1)*sealedChapterSize
	if last == r.chapters.count-1 {
		to = r.storedSize
	}
	sealed := make([]byte, to-from)
	err := r.readStored(sealed, from)
	plain := make([]byte, 0, len(sealed))
	for i := first; i <= last && err == nil; i++ {
		chapter := sealed[(i-first)*sealedChapterSize:]
		if i < r.chapters.count-1 {
			chapter = chapter[:sealedChapterSize]
		} else if chapter, err = cutClosingMark(chapter); err != nil {
			break
		}
		plain, err = r.chapters.open(plain, chapter, i, r.ring)
	}
	return plain, err
}

func (r *ReaderAt) readStored(p []byte, offset int64) error {
	switch n, err := r.src.ReadAt(p, offset); {
	case n == len(p):
		return nil
	case err == io.EOF: // A wrapped EOF is a connection that closed.
		return damaged("the object is cut short")
	default:
		return err
	}
}
