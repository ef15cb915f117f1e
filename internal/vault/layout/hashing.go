package layout

import (
	"io"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Hashing is a Batch that hashes a file's parts anyway, and gets the hash of the whole for less on the way.
type Hashing interface {
	Batch
	// HashAndAdd is Add for an e whose SHA256 is still to be set.
	HashAndAdd(e *manifest.Entry, data []byte) error
	// HashAndStream is Stream for what nobody else hashes.
	HashAndStream(e *manifest.Entry, src io.Reader) error
}
