package sync

import (
	"context"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/engine/keychange"
)

// Keys returns the names of the vault's passphrases, and that of the one that opened it.
func (v *Vault) Keys() (names []string, current string) { return keychange.Names(v.inner) }

// ExportKey returns the key file, which is as safe as its passphrases and no safer.
func (v *Vault) ExportKey() []byte { return keychange.Export(v.inner) }

// ImportKey puts a key file from ExportKey back into the vault on b, whose own may be
// missing or damaged, and returns the vault. The passphrase is the exported file's.
// It refuses the file of another vault, and one that lacks keys which the vault's own has.
func ImportKey(ctx context.Context, b backend.Backend, keyFile []byte, opt Options) (*Vault, error) {
	return opened(keychange.Import(ctx, b, keyFile, opt.inner()))
}

// ChangePassphrase replaces the passphrase that opened the vault. It writes only the key
// file and its record. If older versions of them cannot be deleted, it says so to Warn.
func (v *Vault) ChangePassphrase(ctx context.Context, passphrase string) error {
	return keychange.ChangePassphrase(ctx, v.inner, passphrase)
}

// AddKey lets one more passphrase open the vault.
func (v *Vault) AddKey(ctx context.Context, name, passphrase string) error {
	return keychange.Add(ctx, v.inner, name, passphrase, false)
}

// AddWriteOnlyKey adds a passphrase that backs up and sees names and sizes, but opens no contents and removes nothing.
// From then on, no earlier release of Quire changes the vault, or reads its later revisions.
func (v *Vault) AddWriteOnlyKey(ctx context.Context, name, passphrase string) error {
	return keychange.Add(ctx, v.inner, name, passphrase, true)
}

// IsWriteOnly reports whether the key of that name is write-only.
func (v *Vault) IsWriteOnly(name string) bool { return v.inner.Keys.File.Author(name) != 0 }

// Doubts is what a key that no longer counts can have made: one from before a rekey, or a write-only key that passed for another.
type Doubts struct {
	Revisions []Revision
	// Records are the names of objects that tell of forgetting, repairs and pruning.
	Records []string
}

// Unproven returns all that is in doubt.
func (v *Vault) Unproven(ctx context.Context) (Doubts, error) {
	return doubtsOf(keychange.Unproven(ctx, v.inner))
}

// Vouch makes the revisions with the given ids, and the records with the given names, count as proven, as they are now.
func (v *Vault) Vouch(ctx context.Context, names ...string) (Doubts, error) {
	return doubtsOf(keychange.Vouch(ctx, v.inner, names))
}

func doubtsOf(d keychange.Doubts, err error) (Doubts, error) {
	return Doubts{convertAll(d.Revisions, func(r index.Revision) Revision { return Revision(r) }), d.Records}, err
}

// RemoveKey removes a passphrase other than the one that opened the vault.
func (v *Vault) RemoveKey(ctx context.Context, name string) error {
	return keychange.Remove(ctx, v.inner, name)
}

// Rekey starts a new generation of keys, for all that is stored from now on. The key that
// opened the vault stays, under passphrase unless that is "". So does each key that one of
// keep opens, and a write-only one stays so. The others are dropped, and their names returned.
func (v *Vault) Rekey(ctx context.Context, passphrase string, keep ...string) (dropped []string, err error) {
	return keychange.Rekey(ctx, v.inner, passphrase, keep...)
}
