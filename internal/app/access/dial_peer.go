package access

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"os"

	"github.com/quire-backup/quire/backend"
	peerbackend "github.com/quire-backup/quire/backend/peer"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer"
	"github.com/quire-backup/quire/sync"
)

// The variables that reaching a peer reads.
const (
	PeerPasswordVariable = "QUIRE_PEER_PASSWORD"
	RelayCAVariable      = "QUIRE_RELAY_CA"
)

func openPeer(ctx context.Context, u *url.URL, caFile string) (backend.Backend, error) {
	if _, err := peer.ParseAddress(u.String()); err != nil {
		return nil, outcome.Usagef("%w", err)
	}
	dir, err := config.Dir()
	if err != nil {
		return nil, err
	}
	return peerbackend.Open(ctx, peerbackend.Config{
		URL: u.String(), ConfigDir: dir, Password: os.Getenv(PeerPasswordVariable), RelayCA: RelayCA(caFile),
	})
}

// explainPeerAbsence keeps a new machine from starting afresh while its old vault waits for a grant.
func explainPeerAbsence(t *Target, err error) error {
	if u := t.Place.URL; u == nil || u.Scheme != "peer" || !errors.Is(err, sync.ErrNoVault) {
		return err
	}
	advice := "a host shows each client only its own vaults; if another machine or identity made this one, have the host run: quire peer grant OLD NEW"
	if more := hint.Of(err); more != "" {
		advice += ". If not: " + more
	}
	return hint.With(err, "%s", advice)
}

// RelayCA is the file of certificates to trust for a relay, or "".
func RelayCA(given string) string { return cmp.Or(given, os.Getenv(RelayCAVariable)) }
