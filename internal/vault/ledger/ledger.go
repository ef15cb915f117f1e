// Package ledger keeps a vault's small objects: revisions and their markers, leases, and
// the records of prunes and of damage. They share one prefix and say much in their names,
// so that a single listing shows the vault's whole state.
package ledger

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Ledger reads and writes the ledger of one vault. It deletes nothing but its own leases.
type Ledger struct {
	Backend backend.Backend
	// Healed, if set, is Backend as its parity shows it. It is listed, and asked for a record that is damaged in Backend.
	Healed  backend.Backend
	Limiter *inflight.Limiter
	Ring    *crypt.Keyring
	// Blocks seals index blocks.
	Blocks *crypt.Blocks
	Judge  *trust.Judge

	file  *crypt.KeyFile
	rolls rolls
	// failed has, for each record that could not be read, the SHA-256 of what was read in its place.
	failed sync.Map
}

// New returns the ledger on b, as the holder of ring from file reads and writes it.
func New(b backend.Backend, limiter *inflight.Limiter, file *crypt.KeyFile, ring *crypt.Keyring) *Ledger {
	l := &Ledger{Backend: b, Limiter: limiter, Ring: ring, Blocks: crypt.NewBlocks(ring, crypt.IndexBlock), file: file}
	l.Judge = trust.NewJudge(file, ring, l.rolled)
	return l
}

// VaultID is the id of the vault.
func (l *Ledger) VaultID() string { return l.file.Vault }

// NewID returns 16 random hex digits.
func NewID() string {
	var id [8]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// FolderTag stands for a folder in the names of its revisions.
func (l *Ledger) FolderTag(folder string) string { return trust.Tag(l.Ring.NameKey, "-folder", folder) }

// OriginTag stands for an absolute path in the names of the revisions made from it.
func (l *Ledger) OriginTag(path string) string { return trust.Tag(l.Ring.NameKey, "-origin", path) }

// putMarker writes a marker: an empty object that is authenticated by its name.
// It takes no space, and needs no request but the listing.
func (l *Ledger) putMarker(ctx context.Context, kind object.Kind, stem string) error {
	name, err := l.Judge.Marker(kind, stem)
	if err != nil {
		return err
	}
	return l.put(ctx, name, nil)
}

// SignedName is that of the object which shows the vault to have had a signed key file.
func (l *Ledger) SignedName() string {
	return object.SignedPrefix + trust.Tag(l.Ring.NameKey, "-signed", "")
}

// MarkSigned writes that object.
func (l *Ledger) MarkSigned(ctx context.Context) error { return l.put(ctx, l.SignedName(), nil) }

func (l *Ledger) put(ctx context.Context, name string, data []byte) error {
	return l.Backend.Put(ctx, name, data, backend.PutOptions{Durable: true})
}

// Begin writes the marker whose absence shows that the ledger has been lost.
func (l *Ledger) Begin(ctx context.Context) error {
	return l.putMarker(ctx, object.Begin, object.BeginPrefix)
}

func (l *Ledger) putJSON(ctx context.Context, name string, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	if len(body) > framing.MaxSize {
		return fmt.Errorf("%s would be over the limit of %d bytes", name, framing.MaxSize)
	}
	return l.put(ctx, name, l.seal(name, body))
}

func (l *Ledger) seal(name string, body []byte) []byte {
	return framing.Seal(l.Blocks, name, body, l.Judge.Stamp(name, body))
}

func (l *Ledger) open(name string, sealed []byte) ([]byte, trust.Evidence, error) {
	body, stamp, err := framing.Open(l.Blocks, name, sealed)
	if err != nil {
		return nil, trust.Evidence{}, err
	}
	return body, l.Judge.Examine(name, body, stamp, sealed), nil
}

var errMalformed = fmt.Errorf("%w: the record is malformed", crypt.ErrDamaged)

// get gives open the bytes of a record.
func (l *Ledger) get(ctx context.Context, name string, open func(sealed []byte) error) error {
	from := func(b backend.Backend) ([]byte, error) {
		sealed, err := objectio.All(ctx, b, name, 2*framing.MaxSize)
		if err != nil {
			return nil, err
		}
		return sealed, open(sealed)
	}
	stored, err := from(l.Backend)
	if l.Healed != nil && objectio.IsDamage(err) {
		_, err = from(l.Healed)
	}
	if objectio.IsDamage(err) {
		l.failed.Store(name, sha256.Sum256(stored))
	}
	return err
}

// Misread reports whether this ledger has found a record missing or damaged, and that was not the given version's fault.
func (l *Ledger) Misread(ctx context.Context, v bucket.Version) (bool, error) {
	sum, failed := l.failed.Load(v.Name)
	if !failed {
		return false, nil
	}
	sealed, err := l.ReadVersion(ctx, v)
	if objectio.IsDamage(err) {
		return true, nil
	}
	return sum != sha256.Sum256(sealed), err
}

// getJSON reads a record, unless the rules of trust refuse it.
func (l *Ledger) getJSON(ctx context.Context, name string, value any) error {
	return l.get(ctx, name, func(sealed []byte) error {
		body, made, err := l.open(name, sealed)
		if err == nil {
			err = l.Judge.CheckRecord(ctx, object.KindOf(name), made)
		}
		if err == nil && json.Unmarshal(body, value) != nil {
			return errMalformed
		}
		return err
	})
}

// Key stands for an object in a record: the first 12 bytes of the SHA-256 of its name.
type Key [12]byte

// KeyOf returns the key of an object.
func KeyOf(name string) Key {
	sum := sha256.Sum256([]byte(name))
	return Key(sum[:])
}

// Keys is a set of objects. In JSON it is their keys end to end, in base64.
type Keys map[Key]bool

// Has reports whether the named object is in the set.
func (k Keys) Has(name string) bool { return len(k) > 0 && k[KeyOf(name)] }

// MarshalText implements encoding.TextMarshaler.
func (k Keys) MarshalText() ([]byte, error) {
	all := make([]byte, 0, len(k)*len(Key{}))
	for key := range k {
		all = append(all, key[:]...)
	}
	return base64.RawURLEncoding.AppendEncode(nil, all), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Keys) UnmarshalText(text []byte) error {
	all, err := base64.RawURLEncoding.AppendDecode(nil, text)
	if err != nil || len(all)%len(Key{}) != 0 {
		return errors.New("malformed keys")
	}
	*k = make(Keys, len(all)/len(Key{}))
	for key := range slices.Chunk(all, len(Key{})) {
		(*k)[Key(key)] = true
	}
	return nil
}
