package identity

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
)

// State is everything that is sealed.
type State struct {
	Self  Secret `json:"self"`
	Peers []Peer `json:"peers"`
	// Hosted is by absolute directory, and Joined by session.
	Hosted map[string]Hosted `json:"hosted"`
	Joined map[string]Joined `json:"joined"`
	// Grants wait for a client that has not connected yet.
	Grants []Grant `json:"grants"`
	// Moves counts changes to who owns which directory, so that a running host notices them.
	Moves int `json:"moves"`
}

// Peer is a row of the trust list.
type Peer struct {
	Fingerprint Fingerprint `json:"fingerprint"`
	// ID and Name are empty for a key that was trusted ahead of time, until it connects.
	ID      string    `json:"id,omitempty"`
	Name    string    `json:"name,omitempty"`
	Revoked bool      `json:"revoked"`
	Since   time.Time `json:"since"`
}

// Hosted is a session that this machine offers.
type Hosted struct {
	Relay      string             `json:"relay"`
	AddressKey ed25519.PrivateKey `json:"address_key"`
	SessionKey []byte             `json:"session_key"`
	Password   string             `json:"password"`
	Generated  bool               `json:"generated"`
	// Quota and AppendOnly are the terms that it was last offered on.
	Quota      int64 `json:"quota,omitempty"`
	AppendOnly bool  `json:"append_only,omitempty"`
}

// Joined is a session that this machine has been let into.
type Joined struct {
	Relay      string      `json:"relay"`
	Host       Fingerprint `json:"host"`
	SessionKey []byte      `json:"session_key"`
	Password   string      `json:"password"`
}

// Grant gives Old's storage to whichever of Candidates turns out to have the id NewID.
type Grant struct {
	Old        string        `json:"old"`
	NewID      string        `json:"new_id"`
	Candidates []Fingerprint `json:"candidates"`
}

// Standing is what the trust list says of a key.
type Standing int

// The standings.
const (
	Unknown Standing = iota
	Trusted
	Revoked
	// Changed is an unknown key that claims the id of a known one.
	Changed
)

func (s *State) index(f Fingerprint) int {
	return slices.IndexFunc(s.Peers, func(p Peer) bool { return p.Fingerprint == f })
}

// Standing goes by the whole key. The id only makes a stranger more suspect.
func (s *State) Standing(p Public) Standing {
	switch i := s.index(p.Fingerprint); {
	case i >= 0 && s.Peers[i].Revoked:
		return Revoked
	case i >= 0:
		return Trusted
	case slices.ContainsFunc(s.Peers, func(known Peer) bool { return known.ID == p.ID }):
		return Changed
	}
	return Unknown
}

// Trust accepts a key, even one that was revoked.
func (s *State) Trust(f Fingerprint) Peer {
	i := s.index(f)
	if i < 0 {
		i, s.Peers = len(s.Peers), append(s.Peers, Peer{Fingerprint: f})
	}
	s.Peers[i].Revoked, s.Peers[i].Since = false, time.Now().UTC()
	s.settle(s.Peers[i].ID)
	return s.Peers[i]
}

// Met records the labels of a key on the list. A key keeps the first id that it showed,
// or it could take another's and so have that one revoked.
func (s *State) Met(p Public, name string) {
	if i := s.index(p.Fingerprint); i >= 0 {
		if s.Peers[i].Name = name; s.Peers[i].ID == "" {
			s.Peers[i].ID = p.ID
			s.settle(p.ID)
		}
	}
}

// settle leaves an id with the key that was confirmed last.
func (s *State) settle(id string) {
	var last *Peer
	for i := range s.Peers {
		p := &s.Peers[i]
		switch {
		case id == "" || p.ID != id || p.Revoked:
		case last == nil:
			last = p
		case p.Since.Before(last.Since):
			p.Revoked = true
		default:
			last.Revoked, last = true, p
		}
	}
}

// Find returns the peer with this id or fingerprint, preferring one that is trusted.
func (s *State) Find(who string) (*Peer, error) {
	var f Fingerprint
	id, isID := ParseID(who)
	if !isID && f.UnmarshalText([]byte(who)) != nil {
		return nil, hint.With(fmt.Errorf("%.80q is neither a client id nor a fingerprint", who), "see them with: quire peer list")
	}
	var found *Peer
	for i, p := range s.Peers {
		if (isID && p.ID == id || !isID && p.Fingerprint == f) && (found == nil || found.Revoked) {
			found = &s.Peers[i]
		}
	}
	if found == nil {
		return nil, hint.With(fmt.Errorf("%s is not on this machine's trust list", who),
			"see: quire peer list (a key that has never connected is known only by its fingerprint)")
	}
	return found, nil
}
