package sync

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/quire-backup/quire/internal/base/shell"
)

// The layouts, which say where a vault keeps file contents.
const (
	// Files keeps each version of each file as an object of its own.
	Files = "files"
	// Packs keeps deduplicated, compressed blocks in large objects.
	Packs = "packs"
)

// Options says how to open a vault. Only a passphrase is needed.
type Options struct {
	Passphrase string
	// AskPassphrase is called, at most once, if Passphrase is "". It gets the id of the
	// vault, or "" if one is about to be created.
	AskPassphrase func(vaultID string) (string, error)
	// Layout is that of a new vault, and Files if it is "". An existing vault with
	// another is refused.
	Layout string

	// CacheDir keeps what makes the next job faster. Without it, each backup reads every file.
	CacheDir string
	// StateDir remembers which vault was at Location and its newest state. Without the two,
	// an unmounted disk or a vault that was rolled back goes unnoticed.
	StateDir string
	// Location names the vault in messages and in StateDir.
	Location string
	// AcceptRollback lets a vault that was rolled back be written to, and takes it as it is.
	AcceptRollback bool

	// Progress is called about ten times a second while a job runs.
	Progress func(Progress)
	// Problem is told of each path that a job could not deal with, and Warn of what does
	// not spoil a job. No two calls of the three overlap.
	Problem func(path string, err error)
	Warn    func(error)
}

// Progress is how far a job has come. The totals are 0 while they are unknown.
type Progress struct {
	Files, TotalFiles int64
	Bytes, TotalBytes int64
}

// settings is Options in use.
type settings struct {
	Options
	telling sync.Mutex
}

func (s *settings) name() string { return cmp.Or(s.Location, "the vault") }

// argument is the vault as a command in a hint has it.
func (s *settings) argument() string { return shell.Quote(cmp.Or(s.Location, "VAULT")) }

func (s *settings) passphrase(vaultID string) (_ string, err error) {
	if ask := s.AskPassphrase; s.Passphrase == "" && ask != nil {
		s.AskPassphrase = nil
		if s.Passphrase, err = ask(vaultID); err != nil {
			return "", err
		}
	}
	if s.Passphrase == "" {
		return "", errEmptyPassphrase
	}
	return s.Passphrase, nil
}

var errEmptyPassphrase = errors.New("the passphrase is empty")

func (s *settings) tell(call func()) {
	s.telling.Lock()
	defer s.telling.Unlock()
	call()
}

func (s *settings) problem(path string, err error) {
	if s.Problem != nil {
		s.tell(func() { s.Problem(path, err) })
	}
}

func (s *settings) warn(err error) {
	if s.Warn != nil {
		s.tell(func() { s.Warn(err) })
	}
}

func (s *settings) warnf(format string, args ...any) { s.warn(fmt.Errorf(format, args...)) }
