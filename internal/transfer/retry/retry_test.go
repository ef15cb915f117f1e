package retry_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

func TestBounds(t *testing.T) {
	busy := errors.New("busy")
	refused := retry.Transient(&net.OpError{Op: "dial", Err: syscall.ECONNREFUSED})
	for name, c := range map[string]struct {
		err         error
		reached     bool
		attempts    int
		least, most time.Duration
	}{
		"permanent":             {busy, false, 1, 0, 0},
		"transient":             {retry.Transient(busy), false, 12, 80 * time.Second, 2 * time.Minute},
		"told to wait":          {retry.After(busy, 2*time.Minute), false, 3, 4 * time.Minute, 4 * time.Minute},
		"told to wait too long": {retry.After(busy, time.Hour), false, 1, 0, 0},
		"wrong port":            {refused, false, 2, 0, time.Second},
		"unknown host":          {retry.Transient(&net.DNSError{IsNotFound: true}), false, 2, 0, time.Second},
		"outage":                {refused, true, 12, 80 * time.Second, 2 * time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := retry.New(retry.Options{})
			if c.reached {
				conformance.Must(t, r.Do(t.Context(), func() error { return nil }))
			}
			attempts, start := 0, time.Now()
			err := r.Do(t.Context(), func() error {
				return r.Do(t.Context(), func() error { attempts++; return c.err })
			})
			if took := time.Since(start); !errors.Is(err, c.err) || attempts != c.attempts || took < c.least || took > c.most {
				t.Errorf("%s: %d attempts in %v: %v", name, attempts, took, err)
			}
		})
	}
}

func TestCancellingEndsAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		err := retry.New(retry.Options{}).Do(ctx, func() error { return retry.After(io.ErrClosedPipe, time.Minute) })
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

// breaking serves each of contents in turn, the last for ever, and breaks after step more bytes each time.
type breaking struct {
	backend.Backend
	contents   []string
	versioned  bool
	step, sent int
}

type versionedBody struct {
	io.ReadCloser
	version string
}

func (b versionedBody) Version() string { return b.version }

func (b *breaking) Get(_ context.Context, _ string, offset, _ int64) (io.ReadCloser, error) {
	content := b.contents[0]
	if len(b.contents) > 1 {
		b.contents = b.contents[1:]
	}
	var body io.Reader = strings.NewReader(content[offset:])
	if b.sent += b.step; b.sent < len(content) {
		body = io.MultiReader(strings.NewReader(content[offset:b.sent]), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	if b.versioned {
		return versionedBody{io.NopCloser(body), content}, nil
	}
	return io.NopCloser(body), nil
}

func TestBrokenDownloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// More breaks than a call has attempts: progress earns new ones.
		first, second := strings.Repeat("abcdefg", 20), strings.Repeat("ABCDEFG", 20)
		for _, versioned := range []bool{false, true} {
			read := func(step int, contents ...string) ([]byte, error) {
				return conformance.Read(t, retry.Wrap(&breaking{contents: contents, versioned: versioned, step: step}, retry.Options{}), "a", 0, -1)
			}
			if got, err := read(3, first); err != nil || string(got) != first {
				t.Errorf("resumed as %q, %v", got, err)
			}
			if got, err := read(3, first, second); err == nil || !bytes.Equal(got, []byte("abc")) {
				t.Errorf("a replaced object read as %q, %v", got, err)
			}
			if _, err := read(0, first); err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("a download that never moves: %v", err)
			}
		}
	})
}
