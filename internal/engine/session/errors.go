package sync

import (
	"errors"
	"fmt"

	"github.com/quire-backup/quire/crypt"
)

// The errors that a caller may want to tell apart, with errors.Is.
var (
	// ErrNoVault is a location that holds no vault.
	ErrNoVault = errors.New("no vault there")
	// ErrExists is a location where a vault cannot be created because there is one.
	ErrExists = errors.New("there is a vault already")
	// ErrWrongPassphrase is a passphrase that does not open the vault.
	ErrWrongPassphrase = crypt.ErrWrongPassphrase
	// ErrDamaged is stored data that is missing or not as it was written.
	ErrDamaged = crypt.ErrDamaged
	// ErrIncomplete is a job that finished, but skipped some files.
	ErrIncomplete = errors.New("some files were skipped")
	// ErrRolledBack is a vault that is older than this machine has seen it.
	ErrRolledBack = errors.New("the vault has been rolled back")
	// ErrInvalid is options that make no sense.
	ErrInvalid = errors.New("invalid options")
)

// count writes a number of things whose plural ends in s.
func count[N int | int64](n N, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
