package layout

import (
	"crypto/sha256"
	"hash"
	"io"

	"github.com/quire-backup/quire/internal/transfer/inflight"
)

// Stream is a file being read and hashed, in a goroutine of its own.
type Stream struct {
	*inflight.Ahead
	hash hash.Hash
}

// NewStream starts reading src. The caller must Close the result.
func NewStream(src io.Reader) *Stream {
	hash := sha256.New()
	return &Stream{inflight.ReadAhead(io.TeeReader(src, hash)), hash}
}

// Sum returns the SHA-256 of all that was read, once the end is reached.
func (s *Stream) Sum() [32]byte { return [32]byte(s.hash.Sum(nil)) }
