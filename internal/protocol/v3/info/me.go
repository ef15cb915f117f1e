package info

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/quire-backup/quire/internal/base/atomicfile"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// Me is a registered client: what me.info holds.
type Me struct {
	User string
	ID   wire.ID
	Key  *rsa.PrivateKey
}

// ReadMe reads me.info, and takes the key from priv.key beside it if it has none.
// The error is fs.ErrNotExist only if me.info itself is missing.
func ReadMe(path string) (Me, error) {
	lines, err := readLines(path)
	if err != nil {
		return Me{}, err
	}
	if len(lines) == 2 {
		key, err := readLines(filepath.Join(filepath.Dir(path), "priv.key"))
		if errors.Is(err, fs.ErrNotExist) {
			return Me{}, fmt.Errorf("%s has no private key, and there is no priv.key beside it", path)
		}
		if err != nil {
			return Me{}, err
		}
		lines = append(lines, key...)
	}
	me, err := parseMe(lines)
	if err != nil {
		return Me{}, fmt.Errorf("%s: %w", path, err)
	}
	return me, nil
}

func parseMe(lines []string) (me Me, err error) {
	if len(lines) < 3 {
		return Me{}, errors.New("expected a user name, an id and a private key, each on its own line")
	}
	// The line goes unquoted: in a file that is out of order it could be the key.
	if me.User = lines[0]; wire.CheckUserName(me.User) != nil {
		return Me{}, fmt.Errorf("the user name is not printable ASCII of at most %d characters", wire.MaxUserName)
	}
	if me.ID, err = wire.ParseID(lines[1]); err != nil {
		return Me{}, err
	}
	der, err := base64.StdEncoding.DecodeString(strings.Join(lines[2:], ""))
	if err != nil {
		return Me{}, errors.New("the private key is not Base64")
	}
	me.Key, err = wire.ParsePrivateKey(der)
	return me, err
}

// Write replaces the file at path, atomically and durably, with one that only its owner can read.
func (me Me) Write(path string) error {
	der, err := x509.MarshalPKCS8PrivateKey(me.Key)
	if err != nil {
		return err
	}
	text := me.User + "\n" + me.ID.String() + "\n" + base64.StdEncoding.EncodeToString(der) + "\n"
	return atomicfile.Write(path, []byte(text), 0o600)
}
