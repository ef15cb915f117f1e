// Package ledger keeps a vault's small objects: revisions and their markers, leases, and
// the records of prunes and of damage. They share one prefix and say much in their names,
// so that a single listing shows the vault's whole state.
package ledger

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// Prefix is where the ledger's objects are.
const Prefix = ".quire/log/"

// Each name under Prefix starts with one of these.
const (
	revisionKind = "r-"
	beginKind    = "begin-"
	leaseKind    = "lease-"
	clockKind    = "clock-"
	condemnKind  = "condemn-"
	damageKind   = "damage-"
	replaceKind  = "replace-"
)

// Ledger reads and writes the ledger of one vault.
type Ledger struct {
	Backend backend.Backend
	Limiter *inflight.Limiter
	Ring    *crypt.Keyring
	// Blocks seals index blocks.
	Blocks *crypt.Blocks
	// Spare, if set, is asked for a record that is damaged in Backend.
	Spare backend.Backend
	// Judge and what follows are set by Prove.
	Judge *proof.Judge
	file  *crypt.KeyFile
	rolls *rolls
}

// NewID returns 16 random hex digits.
func NewID() string {
	var id [8]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

func shortMAC(key crypt.Key, purpose, text string) string {
	key = crypt.Derive(key, purpose)
	mac := hmac.New(sha256.New, key[:])
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil)[:tagDigits/2])
}

const tagDigits = 24

// FolderTag stands for a folder in the names of its revisions.
func (l *Ledger) FolderTag(folder string) string { return shortMAC(l.Ring.NameKey, "-folder", folder) }

// OriginTag stands for an absolute path in the names of the revisions made from it.
func (l *Ledger) OriginTag(path string) string { return shortMAC(l.Ring.NameKey, "-origin", path) }

// marker completes the name of a marker: an empty object that is authenticated by its name.
// It takes no space, and needs no request but the listing.
func (l *Ledger) marker(stem string) string {
	return stem + shortMAC(l.Ring.Generations[len(l.Ring.Generations)-1].IndexKey, "-marker", stem)
}

// markerStem returns an authentic marker's name without its MAC, or "".
func (l *Ledger) markerStem(name string) string {
	cut := max(len(name)-tagDigits, 0)
	for _, g := range slices.Backward(l.Ring.Generations) {
		if hmac.Equal([]byte(name[cut:]), []byte(shortMAC(g.IndexKey, "-marker", name[:cut]))) {
			return name[:cut]
		}
	}
	return ""
}

func (l *Ledger) put(ctx context.Context, name string, data []byte) error {
	return l.Backend.Put(ctx, name, data, backend.PutOptions{Durable: true})
}

// Begin writes the marker whose absence shows that the ledger has been lost.
func (l *Ledger) Begin(ctx context.Context) error {
	return l.put(ctx, l.marker(Prefix+beginKind), nil)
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

func (l *Ledger) open(name string, sealed []byte) ([]byte, proof.Evidence, error) {
	body, stamp, err := framing.Open(l.Blocks, name, sealed)
	if err != nil {
		return nil, proof.Evidence{}, err
	}
	return body, l.Judge.Examine(name, body, stamp, sealed), nil
}

var errMalformed = fmt.Errorf("%w: the record is malformed", crypt.ErrDamaged)

// get gives open the bytes of a record.
func (l *Ledger) get(ctx context.Context, name string, open func(sealed []byte) error) error {
	from := func(b backend.Backend) error {
		sealed, err := objectio.All(ctx, b, name, 2*framing.MaxSize)
		if err != nil {
			return err
		}
		return open(sealed)
	}
	err := from(l.Backend)
	if l.Spare != nil && objectio.IsDamage(err) {
		return from(l.Spare)
	}
	return err
}

// getJSON reads a record, if accept has nothing against what it shows of its making.
func (l *Ledger) getJSON(ctx context.Context, name string, value any, accept func(context.Context, proof.Evidence) error) error {
	return l.get(ctx, name, func(sealed []byte) error {
		body, made, err := l.open(name, sealed)
		if err == nil {
			err = accept(ctx, made)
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
