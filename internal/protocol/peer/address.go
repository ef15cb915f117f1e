// Package peer lets machines that trust each other share storage through a relay that
// they do not trust. docs/peers.md describes the steps of a join.
package peer

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// DefaultVault is the name in the address that a host prints.
const DefaultVault = "backup"

// Address is peer://SESSION/VAULT?relay=URL. Vault and Relay may have been left out.
type Address struct {
	Session, Vault, Relay string
}

// ParseAddress also takes a bare session.
func ParseAddress(text string) (Address, error) {
	if text = strings.TrimSpace(text); !strings.Contains(text, "://") {
		text = "peer://" + text
	}
	a, err := parseAddress(text)
	if err != nil {
		return Address{}, hint.With(err, "copy the whole address that `quire peer host` prints, in quotes: 'peer://SESSION/name?relay=URL'")
	}
	return a, nil
}

func parseAddress(text string) (Address, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "peer" || u.User != nil || u.Fragment != "" {
		return Address{}, errors.New("that is not the address of a peer's session")
	}
	query, err := url.ParseQuery(u.RawQuery)
	a := Address{strings.ToLower(u.Host), strings.TrimSuffix(strings.TrimPrefix(u.Path, "/"), "/"), query.Get("relay")}
	switch query.Del("relay"); {
	case !relay.IsAddress(a.Session):
		return a, fmt.Errorf("%.40q is not a session, which has 26 letters and digits", u.Host)
	case err != nil || len(query) > 0:
		return a, errors.New("a peer's address takes only ?relay=URL")
	case a.Vault != "":
		return a, checkVault(a.Vault)
	}
	return a, nil
}

// checkVault allows one plain directory name, which every system spells the same way.
func checkVault(name string) error {
	if contract.CheckName(name) != nil || len(name) > 100 || strings.Contains(name, "/") || strings.Trim(name, ".") != name {
		return fmt.Errorf("%.100q cannot name a vault on a peer: use up to 100 letters, digits, '-', '_' and inner dots", name)
	}
	return nil
}

func (a Address) String() string {
	readable := strings.NewReplacer("%3A", ":", "%2F", "/")
	return "peer://" + a.Session + "/" + a.Vault + "?relay=" + readable.Replace(url.QueryEscape(a.Relay))
}

// relayClient also trusts the certificates in caFile, if there is one.
func relayClient(address, caFile string) (_ *relay.Client, err error) {
	var roots *x509.CertPool
	if caFile != "" {
		if roots, err = relay.LoadRoots(caFile); err != nil {
			// A missing certificate must not read as a missing vault.
			return nil, fmt.Errorf("reading the relay's certificate: %s", err.Error())
		}
	}
	return relay.NewClient(address, roots)
}
