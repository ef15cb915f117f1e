package crypt

import (
	"crypto/hpke"
	"encoding/base64"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
)

// WriteOnly is the item of Requires that a vault has once it has had a write-only key.
const WriteOnly = "write-only"

// ErrWriteOnly is something that needs a full key.
var ErrWriteOnly = errors.New("the key is write-only")

// writerKeys is what a write-only slot holds in place of the content keys.
type writerKeys struct {
	author uint32
	// signingKey is its own seed. The other two are the public halves of the owner's keys.
	signingKey, ownerKey hexKey
	sealingKey           hpke.PublicKey
}

// WriteOnly reports whether r seals contents and opens none. Its generations then have no ContentKey.
func (r *Keyring) WriteOnly() bool { return r.writer != nil }

// Signed reports whether the vault has ever had a write-only key.
func (f *KeyFile) Signed() bool { return slices.Contains(f.Requires, WriteOnly) }

// Author is the number under which the named slot signs: 0 unless it is write-only.
func (f *KeyFile) Author(slot string) uint32 {
	if i := slices.Index(f.Slots(), slot); i >= 0 {
		return f.slots[i].author
	}
	return 0
}

// SetWriteOnlySlot is SetSlot for the part of ring that backs up. It makes the file Signed.
// In place of a write-only slot it keeps the Author, and gets a new signing key.
func (f *KeyFile) SetWriteOnlySlot(name, passphrase string, ring *Keyring, cost Cost) error {
	if ring.WriteOnly() {
		return ErrWriteOnly
	}
	part := &Keyring{NameKey: ring.NameKey, writer: &writerKeys{
		author: f.Author(name), signingKey: randomKey(), ownerKey: ring.ownerKey(), sealingKey: openingKey(ring.last()).PublicKey(),
	}}
	for part.writer.author == 0 {
		author := rand.Uint32N(math.MaxUint32)
		if !slices.ContainsFunc(f.slots, func(s slot) bool { return s.author == author }) {
			part.writer.author = author
		}
	}
	// Fields that this version does not know may be secrets, and stay behind.
	for _, g := range ring.Generations {
		part.Generations = append(part.Generations, Generation{IndexKey: g.IndexKey, Since: g.Since})
	}
	err := f.setSlot(name, passphrase, part, cost)
	if err == nil && !f.Signed() {
		f.Requires = append(slices.Clip(f.Requires), WriteOnly)
	}
	return err
}

func (w *writerKeys) values() map[string]any {
	return map[string]any{
		"author": w.author, "signingKey": w.signingKey, "ownerKey": w.ownerKey,
		"sealingKey": base64.RawURLEncoding.EncodeToString(w.sealingKey.Bytes()),
	}
}

func parseWriterKeys(f fields) (*writerKeys, error) {
	w, text := new(writerKeys), ""
	err := f.get(map[string]any{"author": &w.author, "signingKey": &w.signingKey, "ownerKey": &w.ownerKey, "sealingKey": &text})
	raw, textErr := base64.RawURLEncoding.DecodeString(text)
	key, keyErr := hpke.MLKEM768X25519().NewPublicKey(raw)
	if w.sealingKey = key; errors.Join(err, textErr, keyErr) != nil || w.author == 0 {
		return nil, damaged("the write-only keyring is malformed")
	}
	// A point of low order is found only by using it.
	if _, err := newRun(key); err != nil {
		return nil, damaged("the write-only keyring is malformed")
	}
	return w, nil
}
