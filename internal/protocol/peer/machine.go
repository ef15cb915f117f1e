package peer

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"os"
	"time"

	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// Machine is this installation, as a host or as a client.
type Machine struct {
	Store *identity.Store
	// Name is shown to trusted peers. The default is the system's host name.
	Name string
	// RelayCA is a PEM file of further authorities for the relay's certificate.
	RelayCA string
	// Confirm shows a first contact to a person. If Contact.Ask is set, it returns whether
	// they accept it. It must return when ctx ends. Nil means that nobody is there.
	Confirm func(ctx context.Context, c Contact) (bool, error)
	// Patience is how long a peer may stay silent. The default is 30 s.
	Patience time.Duration
}

// Contact is a peer that does not yet trust this machine, or that this machine does not trust.
type Contact struct {
	identity.Public
	SafetyKey string
	// Ask is false if only the other side has a decision to make.
	Ask bool
	// Changed means that this peer was known under another key.
	Changed bool
}

// self is a Machine with its identity unsealed.
type self struct {
	Machine
	identity.Identity
	certificate tls.Certificate
}

func (m Machine) unseal() (*self, error) {
	id, err := m.Store.Identity()
	if err != nil {
		return nil, err
	}
	if m.Name == "" {
		m.Name, _ = os.Hostname() // only a label
	}
	m.Patience = cmp.Or(m.Patience, relay.AnswerTime)
	// The certificate is only a wrapper that TLS wants round a key. Nobody checks its dates.
	template := &x509.Certificate{Subject: pkix.Name{CommonName: id.Installation}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, id.Key, id.Private)
	if err != nil {
		return nil, err
	}
	return &self{m, id, tls.Certificate{Certificate: [][]byte{der}, PrivateKey: id.Private}}, nil
}

// closeWhen closes conn once stale is true of the sealed state, which other processes
// change. A state that stays unreadable counts as stale. It returns when ctx ends.
func (s *self) closeWhen(ctx context.Context, conn io.Closer, stale func(*identity.State) bool) {
	tick := time.NewTicker(200 * time.Millisecond)
	defer tick.Stop()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		state, err := s.Store.Load()
		if failures++; err == nil {
			failures = 0
		}
		if failures > 2 || err == nil && stale(state) {
			_ = conn.Close()
			return
		}
	}
}
