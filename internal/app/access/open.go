package access

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/gcpace"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/app/secret"
	"github.com/quire-backup/quire/internal/base/debuglog"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/sync"
)

// Vault is an unlocked vault, and how it was reached.
type Vault struct {
	*sync.Vault
	Target     *Target
	Passphrase Passphrase
	// Sift, if set, returns what is to be said in place of each of the vault's warnings, or nil for nothing.
	Sift    func(error) error
	session *Session
}

func (v *Vault) warn(err error) {
	if v.Sift != nil {
		err = v.Sift(err)
	}
	if err != nil {
		v.session.Warn(err)
	}
}

// typedTries is how often a person may type a passphrase.
const typedTries = 3

// Opener is sync.Open or one of its kin.
type Opener func(context.Context, backend.Backend, sync.Options) (*sync.Vault, error)

// WithBackend reaches the storage that a VAULT argument names, for as long as use runs.
func (s *Session) WithBackend(ctx context.Context, text string, use func(*Target, backend.Backend) error) error {
	t, err := s.Target(text)
	if err != nil {
		return err
	}
	store, err := s.openBackend(ctx, t)
	if err != nil {
		return err
	}
	err = explainPeerAbsence(t, use(t, store))
	s.EndProgress()
	if closeErr := store.Close(); closeErr != nil && err == nil {
		return fmt.Errorf("closing %s: %w", t.Place, closeErr)
	}
	return err
}

// WithVault unlocks the vault that a VAULT argument names, for as long as use runs.
func (s *Session) WithVault(ctx context.Context, text string, open Opener, use func(*Vault) error) error {
	if !s.AsOf.IsZero() {
		open = s.openAsOf
	}
	return s.WithBackend(ctx, text, func(t *Target, store backend.Backend) (err error) {
		v := &Vault{Target: t, session: s}
		opt, err := s.vaultOptions(t)
		if err != nil {
			return err
		}
		opt.Warn = v.warn
		s.guardSecrets(&opt, v)
		var signs suspicion
		signs.watch(&opt)
		defer func() { err = s.offerPast(ctx, v, store, &signs, err) }()
		var askedFor string
		var kept, derived []byte
		opt.AskPassphrase = func(id string) (_ string, err error) {
			if askedFor = id; id == "" {
				v.Passphrase.Text, err = s.FirstPassphrase(ctx, t)
			} else {
				v.Passphrase, err = s.findPassphrase(ctx, t, id)
			}
			if kept = savedDerivation(ctx, id, v.Passphrase); kept == nil {
				gcpace.Tune()
			}
			if derived = kept; id != "" && err == nil {
				scan.HeadStartIn(ctx).Begin(ctx, ownDirs(store, opt), opt.Secrets(), opt.CacheDir)
			}
			return v.Passphrase.Text, err
		}
		gcpace.Pace()
		endUnlocking := debuglog.Step(ctx, "unlock", "location", t.Place.String())
		v.Vault, err = open(keystore.WithDerived(ctx, &derived), store, opt)
		if errors.Is(err, sync.ErrWrongPassphrase) && v.Passphrase.Origin == fromEarlier && s.Outdated != nil {
			s.Outdated(askedFor)
			v.Vault, err = open(keystore.WithDerived(ctx, &derived), store, opt)
		}
		if v.Passphrase.Origin == fromStore && errors.Is(err, sync.ErrWrongPassphrase) {
			s.dropDerivation(ctx, askedFor)
		} else if v.Passphrase.Origin == fromStore && err == nil && s.AsOf.IsZero() && !bytes.Equal(derived, kept) {
			keepDerivation(ctx, askedFor, v.Passphrase, derived)
		}
		endUnlocking()
		for try := 1; try < typedTries && errors.Is(err, sync.ErrWrongPassphrase) && v.Passphrase.Origin == fromPrompt; try++ {
			s.Warnf("that passphrase does not open the vault; try again")
			v.Vault, err = open(ctx, store, opt)
		}
		if errors.Is(err, sync.ErrWrongPassphrase) {
			return v.Passphrase.explainWrong(err, t)
		} else if err != nil {
			return err
		}
		if v.Created() {
			s.Notef("Created a vault at %s, in the %s layout.", t.Place.String(), v.Layout())
			s.Notef("Keep its passphrase somewhere safe: a lost passphrase cannot be recovered, and the backups are lost with it.")
		}
		keys := v.ExportKey()
		if err = use(v); !bytes.Equal(keys, v.ExportKey()) {
			s.dropDerivation(ctx, v.ID())
		}
		return s.withKeyFault(ctx, v, err)
	})
}

// ownDirs are those that a backup to store leaves out.
func ownDirs(store backend.Backend, opt sync.Options) []string {
	if d, ok := backend.As[backend.Directory](store); ok && d.Dir() != "" {
		return []string{d.Dir(), opt.CacheDir}
	}
	return []string{opt.CacheDir}
}

// withKeyFault keeps a damaged key file from going unnoticed while its spare does the work.
func (s *Session) withKeyFault(ctx context.Context, v *Vault, err error) error {
	fault := v.KeyFault()
	if fault == nil || err != nil && (err.Error() == fault.Error() || outcome.IsClosedPipe(err)) {
		return err
	}
	if v.ParityPercent() > 0 { // It is healed on the way, as all else is.
		s.Warn(fault)
		return err
	}
	all := s.Tally()
	all.Add(ctx, err)
	all.Add(ctx, fault)
	return all.Err
}

func (s *Session) vaultOptions(t *Target) (opt sync.Options, err error) {
	opt = sync.Options{
		Layout: t.Layout, Parity: t.Parity.Percent, Location: t.Place.String(), AcceptRollback: s.AcceptRollback,
		Progress: s.Progress, Problem: s.Problem, Warn: s.Warn, Retrieving: s.Retrieving,
	}
	if strings.HasPrefix(t.Typed, "@") {
		opt.Alias = t.Typed
	}
	if opt.StateDir, err = config.Dir(); err == nil {
		opt.CacheDir, err = config.CacheDir()
	}
	return opt, err
}

// VaultID says, without a passphrase, which vault is at a location, or else which one was.
func (s *Session) VaultID(ctx context.Context, text string) (id string, err error) {
	t, err := s.Target(text)
	if err != nil {
		return "", err
	}
	err = s.WithBackend(ctx, text, func(t *Target, store backend.Backend) error {
		_, err := sync.Open(ctx, store, sync.Options{Location: t.Place.String(), AskPassphrase: func(found string) (string, error) {
			id = found
			return "", secret.ErrNotSaved
		}})
		return err
	})
	if dir, dirErr := config.Dir(); id == "" && dirErr == nil {
		former, _ := lastseen.At(dir, t.Place.String()).Load() // Without it, err stands.
		id = former.ID
	}
	if id == "" {
		return "", err
	}
	return id, nil
}

// WriteOnly reports whether the key that opened the vault is.
func (v *Vault) WriteOnly() bool {
	_, current := v.Keys()
	return v.IsWriteOnly(current)
}

// NeedFull is for a command that would ask questions or set something up before the library refuses it.
func (v *Vault) NeedFull(deed string) error {
	if _, current := v.Keys(); v.IsWriteOnly(current) {
		return keystore.NeedsFull(current, deed)
	}
	return nil
}
