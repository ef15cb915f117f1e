package peer

import (
	"crypto/ed25519"

	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

// After the trust check, a joiner and the host send these in turn.

// hostProof shows that the host is the one whose session this is, and not just a trusted
// peer to whom the relay has led the joiner.
type hostProof struct {
	AddressKey ed25519.PublicKey `json:"address_key"`
	Signature  []byte            `json:"signature"`
}

type joinRequest struct {
	Name          string `json:"name"`
	PasswordProof []byte `json:"password_proof"`
}

// welcome is followed by signatures from both, an empty message from the joiner once it
// has met the other members, and an empty one from the host.
type welcome struct {
	Host       Card       `json:"host"`
	WrappedKey []byte     `json:"wrapped_key"`
	Pass       relay.Pass `json:"pass"`
	Admission  []byte     `json:"admission"`
	Members    []fellow   `json:"members"`
}

// fellow is another client that is connected, as the host vouches for it.
type fellow struct {
	ID          string               `json:"id"`
	Fingerprint identity.Fingerprint `json:"fingerprint"`
	Instance    string               `json:"instance"`
}

// introduction opens a joiner's channel to a fellow member. An empty message accepts it,
// and signatures from both follow.
type introduction struct {
	Instance  string `json:"instance"`
	Admission []byte `json:"admission"`
}
