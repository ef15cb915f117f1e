// Package syncretism speaks Joris Vink's Syncretism protocol, as client and as server.
//
// The protocol does one thing: a client makes a directory equal to one on the server.
// An extension (see extension.go) adds the object service, so that a vault can be
// written too. The protocol's cipher is experimental; a vault's objects are sealed
// before they get here.
package syncretism

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// Key is the secret that both ends share.
type Key = wire.Secret

// ReadKey returns the first bytes of a key file. They are not decoded in any way,
// because the original programs must find the same key in the same file.
func ReadKey(path string) (Key, error) {
	const advice = "both ends need the same file; to make one: head -c 32 /dev/urandom > FILE"
	var key Key
	file, err := os.Open(path)
	if err != nil {
		// With %v, since a missing key must not pass for a missing vault.
		return key, hint.With(fmt.Errorf("could not read the Syncretism key: %v", err), advice) //nolint:errorlint // See above.
	}
	defer file.Close()
	n, err := io.ReadFull(file, key[:])
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return Key{}, hint.With(fmt.Errorf("the key file %s has %d bytes, and a key has %d", path, n, len(key)), advice)
	}
	if err != nil {
		return Key{}, fmt.Errorf("could not read the Syncretism key: %w", err)
	}
	return key, nil
}
