package bucket

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"

	"github.com/quire-backup/quire/internal/transfer/retry"
)

// Range is the part of an object that Get was asked for. A negative Length runs to the end.
type Range struct{ Offset, Length int64 }

// Count is the number of bytes to ask the server for, or 0 for all the rest.
// HTTP has no empty range, so for one it asks for a byte, to learn that the object is there.
func (r Range) Count() int64 {
	if r.Length < 0 || r.Length >= math.MaxInt64-r.Offset {
		return 0
	}
	return max(r.Length, 1)
}

// Header is the Range header to send, or "".
func (r Range) Header() string {
	switch {
	case r.Count() > 0:
		return fmt.Sprintf("bytes=%d-%d", r.Offset, r.Offset+r.Count()-1)
	case r.Offset > 0:
		return fmt.Sprintf("bytes=%d-", r.Offset)
	}
	return ""
}

// Reply is a server's answer to a download.
type Reply struct {
	Body         io.ReadCloser
	Size         int64 // of Body, or negative if unknown
	ContentRange string
	Version      string // see retry.Versioned
}

// Open returns exactly the bytes of r that exist, even if the server sent the whole object.
func (r Range) Open(reply Reply) (io.ReadCloser, error) {
	s := &section{reply: reply, skip: r.Offset, left: reply.Size}
	var err error
	if reply.ContentRange != "" {
		var first, last, total int64
		_, err = fmt.Sscanf(reply.ContentRange, "bytes %d-%d/%d", &first, &last, &total)
		s.skip, s.left = 0, last-first+1
		complete := last == total-1 || r.Count() > 0 && s.left >= r.Count()
		if err != nil || first != r.Offset || last < first || last >= total || !complete {
			err = fmt.Errorf("asked for %q, the server sent %.60q", r.Header(), reply.ContentRange)
		}
	} else if reply.Size < 0 {
		err = errors.New("the server did not say how long the object is")
	}
	if err != nil {
		_ = reply.Body.Close()
		return nil, err
	}
	s.left = max(s.left-s.skip, 0)
	if r.Length >= 0 {
		s.left = min(s.left, r.Length)
	}
	return s, nil
}

// Nothing is the reader of a range that starts past an object's end.
func Nothing() io.ReadCloser { return http.NoBody }

type section struct {
	reply      Reply
	skip, left int64
}

func (s *section) Version() string { return s.reply.Version }

func (s *section) Close() error { return s.reply.Body.Close() }

func (s *section) Read(p []byte) (n int, err error) {
	if s.left == 0 {
		return 0, io.EOF
	}
	if s.skip > 0 {
		var skipped int64
		skipped, err = io.CopyN(io.Discard, s.reply.Body, s.skip)
		s.skip -= skipped
	}
	if err == nil {
		n, err = s.reply.Body.Read(p[:min(int64(len(p)), s.left)])
		s.left -= int64(n)
	}
	switch {
	case s.left == 0:
		return n, io.EOF
	case errors.Is(err, io.EOF):
		return n, retry.Transient(errors.New("the server ended the download early"))
	}
	return n, err
}
