package sftp

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"math"

	"github.com/pkg/sftp"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

const (
	packetSize = 32 << 10
	// A download asks for pieces ahead of its reader, enough of them to fill the window.
	pieceSize, piecesAhead = 8 * packetSize, packetsInFlight / 8
)

// piece is a read that is under way until done is closed.
type piece struct {
	data []byte
	err  error
	done chan struct{}
}

type download struct {
	ctx   context.Context
	store *store
	c     *session
	name  string
	file  *sftp.File
	info  fs.FileInfo
	// next is the first byte that has not been asked for, and end the first that is not wanted.
	next, end int64
	ahead     []*piece
}

func (s *store) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := check(name); err != nil {
		return nil, err
	}
	if offset < 0 {
		return nil, hint.Errorf(fs.ErrInvalid, "cannot read %s from offset %d", name, offset)
	}
	d := &download{ctx: ctx, store: s, name: name, next: offset, end: math.MaxInt64}
	if length >= 0 && length < d.end-offset {
		d.end = offset + length
	}
	if err := s.do(ctx, "read", name, d.open); err != nil {
		_ = d.Close()
		return nil, err
	}
	return d, nil
}

func (d *download) open(c *session) (err error) {
	s, offset := d.store, d.next
	missing := worded{hint.Errorf(fs.ErrNotExist, "%s is missing", s.place(d.name))}
	d.c = c
	if d.file, err = c.Open(s.path(d.name)); absent(err) {
		if err := s.checkRoot(c); err != nil {
			return err
		}
		return missing
	} else if err != nil {
		return err
	}
	// The first piece is asked for before the size is known, which spares most objects a round trip.
	if d.end == math.MaxInt64 {
		d.ask(packetSize)
	} else {
		d.ask(pieceSize)
	}
	if d.info, err = d.file.Stat(); err != nil {
		return err
	}
	if d.info.IsDir() {
		return missing
	}
	d.end = max(min(d.end, d.info.Size()), offset)
	first := d.ahead[0]
	want := min(d.next, d.end) - offset
	d.askAhead()
	if <-first.done; int64(len(first.data)) >= want {
		first.data, first.err = first.data[:want], nil
	}
	return nil
}

func (d *download) askAhead() {
	for d.next < d.end && len(d.ahead) < piecesAhead {
		d.ask(pieceSize)
	}
}

func (d *download) ask(size int64) {
	p, offset := &piece{data: make([]byte, min(size, d.end-d.next)), done: make(chan struct{})}, d.next
	d.ahead, d.next = append(d.ahead, p), d.next+int64(len(p.data))
	go func() {
		defer close(p.done)
		p.err = d.c.run(d.ctx, func() error {
			n, err := readAt(d.file, p.data, offset)
			p.data = p.data[:n]
			return err
		})
	}()
}

// readAt is f.ReadAt, which takes a short reply to a read of several packets for the end
// of the file. A server may just send less, so the rest is asked for a packet at a time.
func readAt(f *sftp.File, b []byte, offset int64) (n int, err error) {
	if n, err = f.ReadAt(b, offset); !isEnd(err) || len(b) <= packetSize {
		return n, err
	}
	for err = nil; err == nil && n < len(b); {
		var more int
		more, err = f.ReadAt(b[n:min(n+packetSize, len(b))], offset+int64(n))
		n += more
	}
	return n, err
}

func (d *download) Read(b []byte) (int, error) {
	for len(d.ahead) > 0 {
		p := d.ahead[0]
		switch <-p.done; {
		case d.ctx.Err() != nil:
			return 0, d.ctx.Err()
		case isEnd(p.err):
			return 0, retry.Transient(fmt.Errorf("%s ended early", d.store.place(d.name)))
		case p.err != nil:
			return 0, d.store.explain(d.ctx, d.c, "read", d.name, p.err)
		case len(p.data) > 0:
			n := copy(b, p.data)
			p.data = p.data[n:]
			return n, nil
		}
		d.ahead[0], d.ahead = nil, d.ahead[1:]
		d.askAhead()
	}
	return 0, io.EOF
}

// Version implements retry.Versioned. Times are in whole seconds, which will do: the key file,
// the one object that is ever replaced, comes in one piece.
func (d *download) Version() string { return fmt.Sprint(d.info.Size(), d.info.ModTime().Unix()) }

func (d *download) Close() error {
	if d.ahead = nil; d.file != nil {
		go func() { _ = d.file.Close() }() // Nothing depends on the reply.
	}
	return nil
}
