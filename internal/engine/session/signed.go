package session

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// This file holds what a write-only key may not do, and the checks of a key file that one may have replaced.

// WriteOnly reports whether the key in use is.
func (v *Vault) WriteOnly() bool { return v.Keys.Ring.WriteOnly() }

// NeedFull fails under a write-only key. Deed completes "it cannot".
func (v *Vault) NeedFull(deed string) error {
	if !v.WriteOnly() {
		return nil
	}
	return keystore.NeedsFull(v.Keys.Slot, deed)
}

// authors lists who may sign in a vault.
func authors(file *crypt.KeyFile) (all []uint32) {
	if !file.Signed() {
		return nil
	}
	for _, name := range file.Slots() {
		all = append(all, file.Author(name))
	}
	slices.Sort(all)
	return slices.Compact(all)
}

const unsigned = "its key file has lost the signature that keeps write-only keys in their place"

// strangeness holds a key file against what this machine has seen at the location.
func strangeness(place lastseen.Vault, file *crypt.KeyFile) string {
	switch owner, known := place.Owners[file.Vault]; {
	case !known && place.WriteOnly:
		return "it is not the vault that this machine has used there with a write-only key"
	case keystore.Follows(file, owner):
		return ""
	case !file.Signed():
		return unsigned
	}
	return "its key file is not signed by the keys that this machine has seen"
}

// rememberOwner notes who has signed a key file that was found in order.
func (v *Vault) rememberOwner(file *crypt.KeyFile, reset bool) {
	writeOnly := v.Keys != nil && v.WriteOnly()
	v.Remember(v.PlaceMemory(), func(m *lastseen.Vault) {
		if !file.Signed() && (!reset || m.Owners == nil) {
			return
		}
		if m.WriteOnly = m.WriteOnly || writeOnly; m.Owners == nil {
			m.Owners = map[string]string{}
		}
		if reset || keystore.Follows(file, m.Owners[file.Vault]) {
			m.Owners[file.Vault] = keystore.Owner(file)
		}
	})
}

// rememberSlot spares the next run the key derivations of the slots before this one.
func (v *Vault) rememberSlot() {
	if len(v.Keys.File.Slots()) > 1 {
		v.Remember(v.OwnMemory(), func(m *lastseen.Vault) { m.Slot = v.Keys.Slot })
	}
}

// WasSigned reports whether the vault shows that it has had a signed key file, even if someone has hidden that.
func (v *Vault) WasSigned(ctx context.Context) (was bool, err error) {
	name := v.Ledger.SignedName()
	for object, err := range v.Store.List(ctx, name) {
		if err != nil || object.Name == name {
			return err == nil, err
		}
	}
	return v.hidesSigned(ctx)
}

func (v *Vault) hidesSigned(ctx context.Context) (hidden bool, err error) {
	if _, versioned := backend.As[bucket.Versioned](v.Store); !versioned {
		return false, nil
	}
	name := v.Ledger.SignedName()
	err = v.Store.Sweep(ctx, name, func(l backend.Leftover) bool {
		hidden = hidden || l.Name == name && !l.Unfinished
		return false
	})
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, errors.ErrUnsupported) {
		return false, nil
	}
	return hidden, err
}

// CheckKeyFile fails if the key file in use may be a write-only key's work. It comes before a change
// of keys, which would build on that file and delete the true one's versions.
func (v *Vault) CheckKeyFile(ctx context.Context) error {
	what := v.strangeKeys
	if what == "" && !v.Keys.File.Signed() {
		if was, err := v.WasSigned(ctx); err != nil {
			return err
		} else if was {
			what = unsigned
		}
	}
	if what == "" || v.Opt.AcceptRollback {
		return nil
	}
	return v.replacedKeys(what)
}

func (v *Vault) replacedKeys(what string) error {
	return hint.With(hint.Errorf(errors.Join(ErrRolledBack, keystore.ErrStrange), "%s may have been tampered with: %s", v.Opt.Name(), what),
		"put back the true key file, from a bucket's earlier versions or with: quire key import %s; if you have changed it on purpose, add --accept-rollback once", v.Opt.Argument())
}

// checkSigning comes before a job writes. It stops one whose key has been retired since the vault was opened, and
// keeps the witness of a signed vault. On a machine that is new to the vault, it looks for a hidden one.
func (v *Vault) checkSigning(ctx context.Context, known lastseen.Vault, s *ledger.State) (err error) {
	if err := v.checkRetired(ctx, s); err != nil {
		return err
	}
	switch signed := v.Keys.File.Signed(); {
	case signed && !s.Signed && !v.WriteOnly() && v.strangeKeys == "":
		if err = v.Ledger.MarkSigned(ctx); err != nil && !errors.Is(err, backend.ErrFull) {
			return fmt.Errorf("noting that the key file is signed: %w", err)
		}
		return nil
	case !signed && !s.Signed && known.Serial == 0 && !v.created:
		s.Signed, err = v.hidesSigned(ctx)
	}
	return err
}

func (v *Vault) checkRetired(ctx context.Context, s *ledger.State) error {
	if !s.RolledAfter(v.Keys.File.Serial) {
		return nil
	}
	return v.CheckRekeyed(ctx)
}
