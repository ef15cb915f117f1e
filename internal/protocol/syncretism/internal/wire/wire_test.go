package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"testing/iotest"
	"time"
)

// tape is a socket that plays what it was given and records what it is sent.
type tape struct {
	net.Conn
	play     io.Reader
	recorded bytes.Buffer
}

func (t *tape) Read(p []byte) (int, error)  { return t.play.Read(p) }
func (t *tape) Write(p []byte) (int, error) { return t.recorded.Write(p) }
func (t *tape) SetDeadline(time.Time) error { return nil }
func (t *tape) RemoteAddr() net.Addr        { return nil }

func testKeys() (one, other direction) { return derive(Secret{1}, labelClassic, nil, nil, nil) }

func sealed(payloads ...string) (messages [][]byte) {
	d, _ := testKeys()
	for _, p := range payloads {
		messages = append(messages, d.seal(nil, []byte(p)))
	}
	return messages
}

func receiving(r io.Reader) *Conn {
	c := newConn(&tape{play: r})
	c.in, c.out = testKeys()
	return c
}

// drain returns the messages that were accepted, and why no more were.
func drain(data []byte) (accepted []string, err error) {
	c := receiving(bytes.NewReader(data))
	for {
		payload, err := c.Receive(MaxPayload)
		if err != nil {
			return accepted, err
		}
		accepted = append(accepted, string(payload))
	}
}

func TestEveryFlippedBitAndEveryCutIsRefused(t *testing.T) {
	message := sealed("pay me")[0]
	for bit := range 8 * len(message) {
		damaged := slices.Clone(message)
		damaged[bit/8] ^= 1 << (bit % 8)
		if got, err := drain(damaged); got != nil || bit >= 8*lengthSize && !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: got %q, %v", bit, got, err)
		}
	}
	for size := range len(message) {
		if got, err := drain(message[:size]); got != nil || !errors.Is(err, ErrClosed) || errors.Is(err, io.EOF) {
			t.Fatalf("cut at %d: got %q, %v", size, got, err)
		}
	}
}

func TestMessagesCannotBeReplayedOrMoved(t *testing.T) {
	m := sealed("one", "two", "six")
	_, back := testKeys()
	for name, second := range map[string][]byte{
		"replayed":                      m[0],
		"replayed under a right length": slices.Concat(m[1][:lengthSize], m[0][lengthSize:]),
		"early":                         slices.Concat(m[1][:lengthSize], m[2][lengthSize:]),
		"reflected":                     back.seal(nil, []byte("two")),
	} {
		if got, err := drain(slices.Concat(m[0], second)); !slices.Equal(got, []string{"one"}) || !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestLyingLengthIsRefusedBeforeAllocation(t *testing.T) {
	for _, claim := range []uint32{0, 31, MaxPayload + 33, 1 << 31, 1<<32 - 1} {
		d, _ := testKeys()
		length := binary.BigEndian.AppendUint32(nil, claim)
		d.lengths.Encipher(length)
		c := receiving(bytes.NewReader(length))
		if _, err := c.Receive(MaxPayload); !errors.Is(err, ErrDamaged) || cap(c.partial) != 0 {
			t.Errorf("length %d: %v, with %d bytes allocated", claim, err, cap(c.partial))
		}
	}
}

// hesitant times out before every byte.
type hesitant struct {
	io.Reader
	ready bool
}

func (h *hesitant) Read(p []byte) (int, error) {
	if h.ready = !h.ready; !h.ready {
		return 0, os.ErrDeadlineExceeded
	}
	return h.Reader.Read(p)
}

func TestStreamReadsOnAfterDeadlines(t *testing.T) {
	data := slices.Concat(sealed("by", "", "tes")...)
	stream := receiving(&hesitant{Reader: iotest.OneByteReader(bytes.NewReader(data))}).Stream()
	var got bytes.Buffer
	err := os.ErrDeadlineExceeded
	for errors.Is(err, os.ErrDeadlineExceeded) {
		_, err = got.ReadFrom(stream)
	}
	if err != nil || got.String() != "bytes" {
		t.Fatalf("got %q, %v", &got, err)
	}
}

func TestStreamStaysBrokenAfterDamage(t *testing.T) {
	m := sealed("one", "two")
	m[0][lengthSize] ^= 1
	stream := receiving(bytes.NewReader(slices.Concat(m...))).Stream()
	for range 2 {
		if n, err := stream.Read(make([]byte, 9)); n != 0 || !errors.Is(err, ErrDamaged) {
			t.Fatalf("read %d bytes, %v", n, err)
		}
	}
}

func FuzzReceive(f *testing.F) {
	sent := []string{"first", "", "third"}
	f.Add(slices.Concat(sealed(sent...)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, _ := drain(data); len(got) > len(sent) || !slices.Equal(got, sent[:len(got)]) {
			t.Fatalf("accepted %q", got)
		}
	})
}

// zeros makes both ends' keys known in advance, so that a fuzzer can get past the tags.
type zeros struct{ Fresh }

func (zeros) Bytes(n int) []byte { return make([]byte, n) }

func FuzzAccept(f *testing.F) {
	public, _, err := Fresh{}.NewKEM()
	if err != nil {
		f.Fatal(err)
	}
	random, token := make([]byte, randomSize), make([]byte, tokenSize)
	f.Add(true, token, []byte{}, []byte{})
	f.Add(false, token, slices.Concat(random, public), []byte{})
	f.Add(false, token, bytes.Repeat([]byte{0xff}, exchangeSize), []byte{})
	f.Add(false, bytes.Repeat([]byte{1}, tokenSize), slices.Concat(random, public), []byte{})
	f.Add(true, token, []byte{}, []byte("GET / HTTP/1.1"))
	f.Fuzz(func(t *testing.T, classic bool, echo, offer, noise []byte) {
		h := map[bool]Handshake{false: MLKEM, true: Classic}[classic]
		d, _ := h.firstKeys(Secret{}, random, random)
		input := d.seal(d.seal(slices.Concat(random, noise), echo), offer)
		_, err := Accept(&tape{play: bytes.NewReader(input)}, Secret{}, zeros{})
		if err == nil && (!bytes.Equal(echo, token) || !classic && len(offer) != exchangeSize) {
			t.Fatal("accepted a wrong handshake")
		}
	})
}

func FuzzConnect(f *testing.F) {
	greeting := make([]byte, randomSize+tokenSize)
	f.Add(greeting, make([]byte, exchangeSize))
	f.Add(greeting, []byte("short"))
	f.Add([]byte("SSH-2.0-OpenSSH\r\n"), []byte{})
	f.Fuzz(func(t *testing.T, first, answer []byte) {
		_, d := MLKEM.firstKeys(Secret{}, greeting[:randomSize], greeting[:randomSize])
		_, err := Connect(&tape{play: bytes.NewReader(d.seal(slices.Clone(first), answer))}, Secret{}, MLKEM, zeros{})
		if err == nil && len(answer) != exchangeSize {
			t.Fatal("accepted a wrong handshake")
		}
	})
}
