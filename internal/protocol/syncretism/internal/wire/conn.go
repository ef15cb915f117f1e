// Package wire implements Syncretism's handshakes and its sealed messages.
package wire

import (
	"bufio"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/agelas"
)

// MaxPayload is the most that one message carries.
const MaxPayload = 1 << 20

const (
	lengthSize = 4
	// batchSize is how much is gathered for one system call.
	batchSize = 64 << 10
)

// Why a connection ended. None is io.EOF, which would pass for the proper end of a file.
var (
	ErrClosed  = errors.New("the other end closed the connection")
	ErrStalled = errors.New("the other end has stalled")
	ErrDamaged = errors.New("a message was damaged, replayed or malformed")
)

// Conn carries messages. One goroutine may send while another receives.
type Conn struct {
	// Patience is how long a read or a write may go without progress. At zero, the
	// deadlines are left to whoever holds the socket.
	Patience time.Duration

	socket  net.Conn
	reader  *bufio.Reader
	in, out direction
	// unsent is sealed and waits for Flush.
	unsent []byte
	// partial is the message being read and missing is what it still lacks. They outlive
	// a call because net/http interrupts reads with a deadline and then reads on.
	partial []byte
	missing int
}

func newConn(socket net.Conn) *Conn {
	return &Conn{socket: socket, reader: bufio.NewReader(socket)}
}

// Close closes the socket. It does not flush.
func (c *Conn) Close() error { return c.socket.Close() }

// Send queues one message. Only Flush makes sure that it leaves.
func (c *Conn) Send(payload []byte) error {
	if len(payload) > MaxPayload {
		return fmt.Errorf("a message of %d bytes is over the protocol's limit of %d", len(payload), MaxPayload)
	}
	c.unsent = c.out.seal(c.unsent, payload)
	if len(c.unsent) < batchSize {
		return nil
	}
	return c.Flush()
}

// SendNow sends one message, after any that are queued.
func (c *Conn) SendNow(payload []byte) error {
	if err := c.Send(payload); err != nil {
		return err
	}
	return c.Flush()
}

// Flush writes the queued messages.
func (c *Conn) Flush() error {
	// Writing in pieces renews the deadline, so a slow link is not taken for a stalled one.
	for piece := range slices.Chunk(c.unsent, 4*batchSize) {
		if c.Patience > 0 {
			_ = c.socket.SetWriteDeadline(time.Now().Add(c.Patience)) // The write reports a dead socket.
		}
		if _, err := c.socket.Write(piece); err != nil {
			_ = c.socket.Close() // Nothing can follow half a message.
			return broken(err)
		}
	}
	c.unsent = c.unsent[:0]
	return nil
}

// Receive returns the next message, which is valid until the next call. One that
// claims more than limit bytes is refused before room is made for it.
func (c *Conn) Receive(limit int) ([]byte, error) {
	if c.missing == 0 {
		sealed, err := c.peek(lengthSize)
		if err != nil {
			return nil, err
		}
		size := int64(c.in.openLength(sealed)) - agelas.TagSize
		if size < 0 || size > int64(limit) {
			return nil, fmt.Errorf("%w: its length is %d where at most %d bytes can follow", ErrDamaged, size, limit)
		}
		_, _ = c.reader.Discard(lengthSize) // They are buffered.
		c.missing = int(size) + agelas.TagSize
		c.partial = slices.Grow(c.partial[:0], c.missing)
	}
	for c.missing > 0 {
		c.renewRead(c.missing)
		have := len(c.partial)
		n, err := c.reader.Read(c.partial[have : have+c.missing])
		c.partial, c.missing = c.partial[:have+n], c.missing-n
		if err != nil && c.missing > 0 {
			return nil, broken(err)
		}
	}
	return c.in.open(c.partial)
}

// ReceiveExactly is Receive for a message whose size is known.
func (c *Conn) ReceiveExactly(size int) ([]byte, error) {
	payload, err := c.Receive(size)
	if err == nil && len(payload) != size {
		return nil, fmt.Errorf("%w: it has %d bytes in place of %d", ErrDamaged, len(payload), size)
	}
	return payload, err
}

// Await waits up to d for the next message to begin.
func (c *Conn) Await(d time.Duration) error {
	if c.reader.Buffered() > 0 {
		return nil
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(d)) // The read reports a dead socket.
	_, err := c.reader.Peek(1)
	_ = c.socket.SetReadDeadline(time.Time{})
	return broken(err)
}

func (c *Conn) peek(n int) ([]byte, error) {
	c.renewRead(n)
	b, err := c.reader.Peek(n)
	return b, broken(err)
}

func (c *Conn) renewRead(need int) {
	if c.Patience > 0 && c.reader.Buffered() < need {
		_ = c.socket.SetReadDeadline(time.Now().Add(c.Patience)) // The read reports a dead socket.
	}
}

// broken names what a socket's error means for the conversation.
func broken(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return ErrStalled
	case errors.Is(err, io.EOF):
		return ErrClosed
	}
	return fmt.Errorf("%w: %w", ErrClosed, err)
}

// direction is the state of the traffic one way.
type direction struct {
	key     [agelas.KeySize]byte
	nonce   uint64
	lengths agelas.Cipher
	message agelas.Cipher
}

func (d *direction) seal(dst, payload []byte) []byte {
	start := len(dst)
	dst = slices.Grow(dst, lengthSize+len(payload)+agelas.TagSize)
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(payload)+agelas.TagSize))
	d.lengths.Encipher(dst[start:])
	dst = append(dst, payload...)
	d.begin(len(payload))
	d.message.Encipher(dst[start+lengthSize:])
	tag := d.message.Tag()
	return append(dst, tag[:]...)
}

func (d *direction) openLength(sealed []byte) uint32 {
	length := [lengthSize]byte(sealed)
	d.lengths.Decipher(length[:])
	return binary.BigEndian.Uint32(length[:])
}

func (d *direction) open(sealed []byte) ([]byte, error) {
	payload := sealed[:len(sealed)-agelas.TagSize]
	d.begin(len(payload))
	d.message.Decipher(payload)
	tag := d.message.Tag()
	if subtle.ConstantTimeCompare(tag[:], sealed[len(payload):]) != 1 {
		return nil, fmt.Errorf("%w: its tag is wrong", ErrDamaged)
	}
	return payload, nil
}

// begin starts the context of the next message. The first pad depends on the key
// alone, so a block that is never sent uses it up.
func (d *direction) begin(size int) {
	var block [136]byte
	var length [lengthSize]byte
	binary.BigEndian.PutUint64(block[:], d.nonce)
	binary.BigEndian.PutUint32(length[:], uint32(size))
	d.nonce++
	d.message.Reset(&d.key)
	d.message.Associate(block[:8])
	d.message.Associate(length[:])
	d.message.Encipher(block[:])
}
