package peer

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

// Card is what a member tells the others. The relay holds it, sealed under the session key.
type Card struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	// Offer is nil for a client.
	Offer *Offer `json:"offer,omitempty"`
}

// Offer is a host's terms.
type Offer struct {
	// Quota is in bytes for each client. Zero is no limit.
	Quota      int64 `json:"quota"`
	AppendOnly bool  `json:"append_only"`
}

// cardSize is that of every card, so that its length says nothing.
const cardSize = 640

// label makes a machine's name short and safe to show.
func label(name string) string {
	letters := []rune(objectservice.Printable(name))
	return string(letters[:min(len(letters), 64)])
}

func (s *self) card(offer *Offer) Card { return Card{s.ID, label(s.Name), offer} }

func sealCard(sessionKey []byte, address string, card Card) ([]byte, error) {
	sealer, err := identity.NewSealer(sessionKey)
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(card)
	if err != nil {
		return nil, err
	}
	text = append(text, bytes.Repeat([]byte(" "), max(0, cardSize-len(text)))...)
	return sealer.Seal(nil, nil, text, statement("card", address)), nil
}

// Online returns the cards that the relay holds for a session, the host's first.
// It leaves out any that the session key does not open.
func (m Machine) Online(ctx context.Context, a Address, sessionKey []byte) ([]Card, error) {
	sealer, err := identity.NewSealer(sessionKey)
	if err != nil {
		return nil, err
	}
	client, err := relayClient(a.Relay, m.RelayCA)
	if err != nil {
		return nil, err
	}
	members, err := client.Members(ctx, a.Session)
	if err != nil {
		return nil, err
	}
	var host, others []Card
	for _, member := range members {
		var card Card
		text, err := sealer.Open(nil, nil, member.Card, statement("card", member.Address))
		if err != nil || json.Unmarshal(text, &card) != nil {
			continue
		}
		if card.ID, card.Name = label(card.ID), label(card.Name); member.Address == a.Session {
			host = append(host, card)
		} else {
			others = append(others, Card{ID: card.ID, Name: card.Name})
		}
	}
	slices.SortFunc(others, func(a, b Card) int { return strings.Compare(a.ID, b.ID) })
	return append(host, others...), nil
}
