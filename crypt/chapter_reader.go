package crypt

import (
	"bytes"
	"encoding/binary"
	"io"
)

// Reader opens an object as a stream. It returns io.EOF only after the whole object,
// with its padding, label and closing mark, has been authenticated.
type Reader struct {
	src      io.Reader
	ring     *Keyring
	chapters chapters
	buffers  *chapterBuffers
	next     int64
	// size is that of the contents, and left is how much of them is still sealed.
	size, left  int64
	ready, tail []byte
	label       Label
	err         error
}

// NewReader reads the header of an object whose file has size bytes. The size must come
// from the caller because the label is last; ReaderAt finds it by itself.
func NewReader(src io.Reader, ring *Keyring, size int64) (*Reader, error) {
	r := &Reader{src: src, ring: ring, size: size, left: size}
	if n, err := fill(src, r.chapters.header[:]); err != nil {
		return nil, err
	} else if n < headerSize {
		return nil, damaged("the object is cut short")
	}
	if err := r.chapters.parse(); err != nil {
		return nil, err
	}
	r.buffers = spareBuffers.Get().(*chapterBuffers)
	return r, nil
}

// Salt is the object's salt.
func (r *Reader) Salt() [16]byte { return r.chapters.salt() }

// Label is the object's label, once Read has returned io.EOF.
func (r *Reader) Label() Label { return r.label }

// Read gives the file's contents. Whole chapters are opened directly into p.
func (r *Reader) Read(p []byte) (n int, err error) {
	for n < len(p) {
		switch {
		case len(r.ready) > 0:
			copied := copy(p[n:], r.ready)
			r.ready, n = r.ready[copied:], n+copied
		case r.err != nil:
			if r.buffers != nil {
				spareBuffers.Put(r.buffers)
				r.buffers = nil
			}
			return n, r.err
		case len(p)-n >= chapterSize:
			n += len(r.advance(p[n:n]))
		default:
			r.ready = r.advance(r.buffers.plain[:0])
		}
	}
	return n, nil
}

// advance opens the next chapter into dst and returns the contents in it.
func (r *Reader) advance(dst []byte) []byte {
	last := r.next == r.chapters.count-1
	sealed, err := r.readChapter(last)
	if err == nil {
		dst, err = r.chapters.open(dst, sealed, r.next, r.ring)
	}
	if err != nil {
		r.err = err
		return nil
	}
	r.next++
	contents := min(r.left, int64(len(dst)))
	r.left -= contents
	rest := dst[contents:]
	if len(r.tail) == 0 {
		rest = bytes.TrimLeft(rest, "\x00")
	}
	r.tail = append(r.tail, rest...)
	if len(r.tail) > maxLabelSize {
		r.err = damaged("the object holds a longer file than expected")
	} else if last {
		r.err = r.finish()
	}
	return dst[:contents]
}

func (r *Reader) readChapter(last bool) ([]byte, error) {
	if r.next == 0 {
		// If it is cut short, so is the chapter.
		if _, err := fill(r.src, r.chapters.envelope); err != nil {
			return nil, err
		}
	}
	sealed := r.buffers.sealed[:]
	if !last {
		sealed = sealed[:sealedChapterSize]
	}
	n, err := fill(r.src, sealed)
	switch {
	case err != nil:
		return nil, err
	case last:
		return cutClosingMark(sealed[:n])
	case n < len(sealed):
		return nil, damaged("the object is cut short")
	}
	return sealed, nil
}

func (r *Reader) finish() (err error) {
	n := len(r.tail) - 4
	if n < 0 || binary.BigEndian.Uint32(r.tail[n:]) != uint32(n) {
		return damaged("the object holds a file of another size")
	}
	if r.label, err = parseLabel(r.tail[:n]); err != nil {
		return err
	}
	if r.label.Size != r.size {
		return damaged("the object holds a file of another size")
	}
	return io.EOF
}

// fill reads until p is full or src ends. Unlike io.ReadFull it keeps the end of the data
// apart from a broken transfer, which is no damage.
func fill(src io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var read int
		read, err = src.Read(p[n:])
		n += read
	}
	if err == io.EOF { // A wrapped EOF is a connection that closed, not the end of the object.
		err = nil
	}
	return n, err
}
