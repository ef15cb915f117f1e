// Package keystore reads and replaces a vault's .MASTER_KEY. It is the one object that is
// ever replaced, and that is done with no conditional write, by way of its records.
package keystore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// maxTried bounds the key derivations that a vault full of records can cause.
const maxTried = 3

// ErrAbsent is a location with no key file and no record of one.
var ErrAbsent = errors.New("there is no key file")

// Record is one copy of the key file.
type Record struct {
	Name   string
	Serial uint64
}

// ParseRecord reads a record's name.
func ParseRecord(name string) (Record, bool) {
	n := object.Parse(name)
	return Record{name, n.Number}, n.Kind == object.KeyRecord && !n.IsSpare
}

// Records lists the records, newest first. An empty one has been withdrawn.
func Records(ctx context.Context, b backend.Backend) (records []Record, err error) {
	for o, err := range b.List(ctx, object.KeysPrefix) {
		if err != nil {
			return nil, err
		}
		if r, ok := ParseRecord(o.Name); ok && o.Size > 0 {
			records = append(records, r)
		}
	}
	slices.SortFunc(records, func(a, b Record) int { return cmp.Or(cmp.Compare(b.Serial, a.Serial), cmp.Compare(a.Name, b.Name)) })
	return records, nil
}

// Copy is the key file or a record, as it was read.
type Copy struct {
	Name string
	// Text is nil if the object is missing or too large.
	Text []byte
	// File is nil if there is a Fault.
	File  *crypt.KeyFile
	Fault error
}

// Missing reports whether there was no such object.
func (c Copy) Missing() bool { return errors.Is(c.Fault, objectio.ErrMissing) }

// Read reads the key file or a record.
func Read(ctx context.Context, b backend.Backend, name string) (c Copy, err error) {
	if c.Text, err = objectio.All(ctx, b, name, crypt.MaxKeyFileSize); objectio.IsDamage(err) {
		return Copy{Name: name, Fault: err}, nil
	} else if err != nil {
		return Copy{}, err
	}
	c.Name = name
	c.File, c.Fault = crypt.ParseKeyFile(c.Text)
	return c, nil
}

// Keys is an unlocked key file.
type Keys struct {
	File *crypt.KeyFile
	Text []byte
	Ring *crypt.Keyring
	Slot string
	// Stored is what .MASTER_KEY held. Fault, if set, is why a record had to stand in for it.
	Stored []byte
	Fault  error
	// Records were listed after .MASTER_KEY was read.
	Records []Record
}

// The layouts, which say where a vault keeps file contents.
const Files, Packs = "files", "packs"

// ID is the vault's random id, which its copies share.
func (k *Keys) ID() string { return k.File.Vault }

// Parity is the vault's, in percent.
func (k *Keys) Parity() int { return parity.Percent(k.File.Requires) }

// Open unlocks the key file, which the caller has read, or else the newest record that
// stands for it. It asks for the passphrase only if there is something to try it on.
// Owner, unless it is "", is one that a record must follow if the key file is not there to say.
func Open(ctx context.Context, b backend.Backend, stored Copy, owner string, passphrase func(*crypt.KeyFile) (string, error)) (*Keys, error) {
	if stored.File != nil {
		b = Genuine(b, stored.File)
	} else if owner != "" {
		b = genuine{b, owner, 0}
	}
	k := &Keys{Stored: stored.Text}
	listed := make(chan error, 1)
	go func() { // The listing takes no longer than the key derivation.
		var err error
		k.Records, err = Records(ctx, b)
		listed <- err
	}()
	fault, err := stored.Fault, error(nil)
	if fault == nil {
		fault, err = k.try(ctx, stored, passphrase)
	}
	if err = cmp.Or(<-listed, err); err != nil {
		return nil, err
	}
	if stored.Missing() && len(k.Records) == 0 {
		return nil, ErrAbsent
	}
	spares, fault, err := k.spares(ctx, b, stored, fault)
	for _, spare := range spares {
		var failure error
		if failure, err = k.try(ctx, spare, passphrase); err != nil || failure == nil {
			break
		}
		if stored.File == nil && errors.Is(failure, crypt.ErrWrongPassphrase) {
			err = failure
		}
	}
	switch {
	case err != nil:
		return nil, err
	case k.Ring == nil && errors.Is(fault, crypt.ErrWrongPassphrase):
		return nil, fault
	case k.Ring == nil:
		return nil, fmt.Errorf("%s: %w", object.KeyFileName, fault)
	case errors.Is(fault, crypt.ErrWrongPassphrase):
		k.Fault = fmt.Errorf("%s: %w: it does not open as its record does", object.KeyFileName, crypt.ErrDamaged)
	case fault != nil:
		k.Fault = fmt.Errorf("%s: %w", object.KeyFileName, fault)
	}
	return k, nil
}

type derivedKey struct{}

// WithDerived has Open use what derived holds once the passphrase has been given, and leave there what has opened the key file.
// See crypt.KeyFile.UnlockAgain.
func WithDerived(ctx context.Context, derived *[]byte) context.Context {
	return context.WithValue(ctx, derivedKey{}, derived)
}

// try unlocks c into k. Failure says why it would not open.
func (k *Keys) try(ctx context.Context, c Copy, passphrase func(*crypt.KeyFile) (string, error)) (failure, err error) {
	text, err := passphrase(c.File)
	if err != nil {
		return nil, err
	}
	kept, _ := ctx.Value(derivedKey{}).(*[]byte)
	if kept == nil {
		kept = new([]byte)
	}
	ring, slot, derived, failure := c.File.UnlockAgain(text, *kept)
	if failure == nil {
		k.File, k.Text, k.Ring, k.Slot, *kept = c.File, c.Text, ring, slot, derived
	}
	return failure, nil
}

// spares returns the records that may stand in for the stored file, and what is wrong with that.
func (k *Keys) spares(ctx context.Context, b backend.Backend, stored Copy, fault error) (spares []Copy, _, err error) {
	oldest := uint64(0)
	if wrong := errors.Is(fault, crypt.ErrWrongPassphrase); fault == nil || wrong {
		// An older record must not let a passphrase in that has been changed since.
		oldest = stored.File.Serial
		own := slices.ContainsFunc(k.Records, func(r Record) bool { return r.Serial == oldest })
		if !wrong && (own || len(k.Records) == 0 || k.Records[0].Serial < oldest) {
			return nil, nil, nil
		}
	}
	for _, r := range k.Records[:min(len(k.Records), maxTried)] {
		if r.Serial < oldest {
			break
		}
		c, err := Read(ctx, b, r.Name)
		if err != nil {
			return nil, nil, err
		}
		if stored.Text != nil && bytes.Equal(c.Text, stored.Text) {
			return nil, fault, nil // The file is as it was written. Newer records never took effect.
		}
		if c.File != nil && (len(spares) == 0 || stored.File != nil && c.File.Serial == stored.File.Serial) {
			spares = append(spares, c)
		}
	}
	if fault == nil && len(spares) > 0 {
		fault = fmt.Errorf("%w: it is older than its record", crypt.ErrDamaged)
	}
	return spares, fault, nil
}

// NeedsFull is the refusal of a deed, which completes "it cannot", to the write-only key of that name.
func NeedsFull(slot, deed string) error {
	return hint.With(hint.Errorf(crypt.ErrWriteOnly, "the key %s is write-only, so it cannot %s", slot, deed), "do that with a full key, on a machine that you trust")
}

// SharesASlot reports whether two key files have a slot in common, and so hold the same keys.
func (c *Copy) SharesASlot(other *Copy) bool {
	var files [2]struct{ Slots []struct{ Keyring string } }
	if json.Unmarshal(c.Text, &files[0]) != nil || json.Unmarshal(other.Text, &files[1]) != nil {
		return false
	}
	return slices.ContainsFunc(files[0].Slots, func(slot struct{ Keyring string }) bool { return slices.Contains(files[1].Slots, slot) })
}
