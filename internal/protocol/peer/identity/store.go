package identity

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/quire-backup/quire/internal/base/hint"
)

const (
	fileName    = "peer.sealed"
	fileVersion = 1
)

// ErrSealed is a file that this machine's secret does not open.
var ErrSealed = errors.New("the peer identity cannot be unsealed")

// envelope is the file.
type envelope struct {
	Version int    `json:"version"`
	Source  string `json:"sealed_under"`
	Salt    []byte `json:"salt"`
	Sealed  []byte `json:"sealed"`
}

// Store is the sealed file. Several processes may use it at once.
type Store struct {
	path    string
	sources []Source

	mu   sync.Mutex
	keys map[string]cipher.AEAD // by source and salt
}

// NewStore keeps its file in dir. It touches nothing until it is used.
func NewStore(dir string, sources []Source) *Store {
	return &Store{path: filepath.Join(dir, fileName), sources: sources, keys: map[string]cipher.AEAD{}}
}

// NewSealer is AES-256-GCM with a random nonce in front of each message.
func NewSealer(key []byte) (cipher.AEAD, error) {
	if len(key) != 32 {
		return nil, errors.New("a sealing key must have 256 bits")
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (s *Store) unusable(format string, args ...any) error {
	return hint.With(hint.Errorf(ErrSealed, "cannot open the peer identity in %s: %s", s.path, fmt.Sprintf(format, args...)),
		"use the machine and the %s that it was made with; or start afresh with `quire peer id --rotate`, and have the host trust the new key and run `quire peer grant`", keyVariable)
}

// outOfReach does not advise a new identity where the keychain is merely locked, or in another session.
func (s *Store) outOfReach(source, why string) error {
	const format = "it is sealed under %.40s, which %s"
	if source != keychainName {
		return s.unusable(format, source, why)
	}
	return hint.With(hint.Errorf(ErrSealed, "cannot open the peer identity in %s: "+format, s.path, source, why),
		"run this in a login session, with the keychain unlocked; only if the keychain is gone for good, start afresh with `quire peer id --rotate`")
}

// sealer returns the cipher for e. If e is new, it takes the best source that works.
// Otherwise only e's own will do: a locked keychain must not look like a first use.
func (s *Store) sealer(e *envelope) (cipher.AEAD, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.keys[e.Source+string(e.Salt)]; known != nil {
		return known, nil
	}
	create := e.Source == ""
	for _, source := range s.sources {
		if !create && source.Name != e.Source {
			continue
		}
		secret, err := source.Secret("peer-"+string(e.Salt), create)
		if err != nil && !create {
			return nil, s.outOfReach(e.Source, "cannot be read: "+err.Error())
		}
		if err != nil || secret == "" {
			continue
		}
		// The variable may be something that a person thought of, so guessing is made dear.
		sealer, err := NewSealer(argon2.IDKey([]byte(secret), e.Salt, 2, 19<<10, 1, 32))
		e.Source = source.Name
		s.keys[e.Source+string(e.Salt)] = sealer
		return sealer, err
	}
	if create {
		return nil, errNoSecret()
	}
	return nil, s.outOfReach(e.Source, "is missing here or overridden by "+keyVariable)
}

// read returns an empty state and a new envelope if there is no file.
func (s *Store) read() (*State, envelope, error) {
	state := &State{Hosted: map[string]Hosted{}, Joined: map[string]Joined{}}
	var e envelope
	raw, err := os.ReadFile(s.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return state, envelope{Version: fileVersion, Salt: []byte(rand.Text())}, nil
	case err != nil:
		return nil, e, err
	case json.Unmarshal(raw, &e) != nil || e.Source == "":
		return nil, e, s.unusable("the file is damaged")
	case e.Version != fileVersion:
		return nil, e, hint.With(fmt.Errorf("%s was written by a newer Quire", s.path), "upgrade this one")
	}
	sealer, err := s.sealer(&e)
	if err != nil {
		return nil, e, err
	}
	plain, err := sealer.Open(nil, nil, e.Sealed, []byte(fileName))
	if err != nil {
		return nil, e, s.unusable("it was sealed on another machine, or %s has changed, or the file is damaged", e.Source)
	}
	return state, e, json.Unmarshal(plain, state)
}

// Load returns the state as it is now. It writes nothing.
func (s *Store) Load() (*State, error) {
	state, _, err := s.read()
	return state, err
}

func (s *Store) lock() (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(s.path), 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(s.path+".lock", os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lockFile(file); err != nil {
		return nil, errors.Join(fmt.Errorf("locking %s: %w", file.Name(), err), file.Close())
	}
	return file, nil
}

// Update applies change while no other process can, and saves the result unless it fails.
func (s *Store) Update(change func(*State) error) error {
	lock, err := s.lock()
	if err != nil {
		return err
	}
	defer lock.Close()
	state, e, err := s.read()
	if err != nil {
		return err
	}
	sealer, err := s.sealer(&e)
	if err != nil {
		return err
	}
	if err := change(state); err != nil {
		return err
	}
	plain, err := json.Marshal(state)
	if err != nil {
		return err
	}
	e.Sealed = sealer.Seal(nil, nil, plain, []byte(fileName))
	return s.write(e)
}

// Note is Update for a change that is usually none, and then needs no writable disk.
// It may call change twice.
func (s *Store) Note(change func(*State)) error {
	state, err := s.Load()
	if err != nil {
		return err
	}
	before, err1 := json.Marshal(state)
	change(state)
	after, err2 := json.Marshal(state)
	if err := errors.Join(err1, err2); err != nil || bytes.Equal(before, after) {
		return err
	}
	return s.Update(func(state *State) error {
		change(state)
		return nil
	})
}

func (s *Store) write(e envelope) error {
	file, err := os.OpenFile(s.path+".new", os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(e), file.Sync(), file.Close()); err != nil {
		return err
	}
	return Rename(file.Name(), s.path)
}

// Identity returns this installation's, which it makes on first use.
func (s *Store) Identity() (Identity, error) {
	state, err := s.Load()
	if err == nil && state.Self.Key == nil {
		err = s.Update(func(current *State) (err error) {
			if state = current; state.Self.Key == nil {
				state.Self, err = newSecret()
			}
			return err
		})
	}
	if err != nil {
		return Identity{}, err
	}
	return state.Self.identity()
}

// Rotate replaces the identity, and keeps the trust list and the sessions. A file that
// cannot be unsealed is moved to setAside, because its secret may yet turn up.
func (s *Store) Rotate() (setAside string, err error) {
	if _, err := s.Load(); errors.Is(err, ErrSealed) {
		setAside = s.path + time.Now().UTC().Format(".20060102T150405.000000")
		if err := Rename(s.path, setAside); err != nil {
			return "", err
		}
	}
	return setAside, s.Update(func(state *State) (err error) {
		state.Self, err = newSecret()
		return err
	})
}
