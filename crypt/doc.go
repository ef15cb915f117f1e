// Package crypt reads and writes the sealed forms of vault format 1, which
// docs/format.md describes. It does no I/O beyond the readers and writers given to it.
//
// A [KeyFile] is the parsed .MASTER_KEY. A passphrase unlocks it and gives the [Keyring],
// from which everything else is sealed:
//
//   - An object of the files layout is one file in AES-GCM chapters, followed by a
//     [Label] that describes it. [Writer] seals one, [Reader] opens one as a stream,
//     and [ReaderAt] opens any part of one and needs no index.
//   - A block is up to 4 MiB, compressed, padded and sealed under a key of its own.
//     [Blocks] seals and opens them.
//
// A write-only slot gives a keyring that seals both and opens neither; a [Signer] tells its work from a full key's.
//
// No byte is handed to a caller before it is authenticated. Whatever fails a check is
// [ErrDamaged]; an error of the underlying reader is passed on as it is.
package crypt

import (
	"errors"
	"fmt"
)

var (
	// ErrDamaged is sealed data that was changed, cut short, or sealed under other keys.
	ErrDamaged = errors.New("damaged")
	// ErrWrongPassphrase is a passphrase that opens no slot of a key file.
	ErrWrongPassphrase = errors.New("wrong passphrase")
)

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
