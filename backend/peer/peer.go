// Package peer keeps a vault on another person's machine, which runs `quire peer host`
// and is reached through a relay.
package peer

import (
	"context"
	"errors"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

// Config says which vault to open, and as whom.
type Config struct {
	// URL is peer://SESSION/name?relay=URL.
	URL string
	// ConfigDir holds this machine's identity and trust list, as the quire command keeps
	// them. They are sealed under QUIRE_MACHINE_KEY, the keychain or the machine id.
	ConfigDir string
	// Password is the session's. It may be empty if this machine has joined before.
	Password string
	// RelayCA names a PEM file of authorities for the relay's certificate, besides the system's.
	RelayCA string
}

// Open joins the session. It asks nobody anything: this machine and the host must already
// trust each other, and a refusal by either is backend.ErrDenied.
func Open(ctx context.Context, cfg Config) (backend.Backend, error) {
	address, err := peer.ParseAddress(cfg.URL)
	switch {
	case err != nil:
		return nil, err
	case address.Vault == "":
		return nil, hint.With(errors.New("the address names a session but no vault"),
			"add a name of your choice: peer://%s/%s?relay=URL", address.Session, peer.DefaultVault)
	case cfg.ConfigDir == "":
		return nil, errors.New("a peer backend needs a ConfigDir")
	}
	machine := peer.Machine{Store: identity.NewStore(cfg.ConfigDir, identity.MachineSources()), RelayCA: cfg.RelayCA}
	client, err := peer.Join(ctx, machine, address, peer.JoinOptions{Password: cfg.Password})
	if err != nil {
		return nil, err
	}
	return client.Vault(0), nil
}
