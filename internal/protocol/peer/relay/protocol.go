// Package relay introduces machines that cannot reach each other, and forwards their bytes.
// It is both the server and the way to use one. Nothing here keeps those bytes secret or
// whole: the two ends do that themselves.
//
// An address is a hash of an Ed25519 key, and a session is the address of its host. So
// the relay needs no accounts and no memory across restarts to keep strangers from an address.
//
//	GET /healthz                        counts, as JSON
//	GET /v1/listen                      WebSocket: challenge, claim, then calls and heartbeats
//	GET /v1/sessions/SESSION            the members who are online, as JSON
//	GET /v1/sessions/SESSION/ADDRESS    WebSocket: a pipe to that member
//	GET /v1/answer/CALL                 WebSocket: the member's end of that pipe
package relay

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"strings"
	"time"

	"github.com/coder/websocket"
)

const (
	// MaxFrame is the largest message in a pipe.
	MaxFrame = 128 << 10
	// MaxCard is the most that the relay holds about a member.
	MaxCard = 1024
	// AnswerTime is how long a member has to answer.
	AnswerTime = 30 * time.Second

	maxControl     = 4096
	addressLetters = 26 // 130 bits
	maxMembers     = 64 // in a session
	maxPipes       = 64 // likewise

	statusRefused  websocket.StatusCode = 4001
	statusReplaced websocket.StatusCode = 4002
	statusFull     websocket.StatusCode = 4003

	// problemHeader tells the relay's own refusals from those of a proxy in front of it.
	problemHeader = "Quire-Relay-Problem"
)

// What a relay may say of a request.
var (
	ErrOffline  = errors.New("not online")
	ErrSilent   = errors.New("no answer")
	ErrFull     = errors.New("the relay is full")
	ErrRefused  = errors.New("the relay refused the claim to an address")
	ErrReplaced = errors.New("another process has taken over this address")
	// ErrNotRelay is a server that is something else, or that cannot be verified.
	ErrNotRelay = errors.New("not a usable relay")
)

// Address is where the holder of key listens.
func Address(key ed25519.PublicKey) string {
	sum := sha256.Sum256(append([]byte("quire relay address\x00"), key...))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:])[:addressLetters])
}

// IsAddress reports whether text has the form of an address.
func IsAddress(text string) bool {
	return len(text) == addressLetters && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz234567") == ""
}

// Pass lets the holder of one address listen in a session.
type Pass struct {
	SessionKey ed25519.PublicKey `json:"session_key"`
	Signature  []byte            `json:"signature"`
}

// NewPass is made by the host, for itself and for each member.
func NewPass(session ed25519.PrivateKey, address string) Pass {
	return Pass{session.Public().(ed25519.PublicKey), ed25519.Sign(session, passText(address))}
}

func passText(address string) []byte { return []byte("quire relay pass\x00" + address) }

func claimText(challenge string, card []byte) []byte {
	return append([]byte("quire relay claim\x00"+challenge+"\x00"), card...)
}

// Member is a listener as anyone who knows the session can see it.
type Member struct {
	Address string `json:"address"`
	// Card is opaque to the relay.
	Card []byte `json:"card"`
}

// claim answers a challenge.
type claim struct {
	Key       ed25519.PublicKey `json:"key"`
	Signature []byte            `json:"signature"`
	Pass      Pass              `json:"pass"`
	Card      []byte            `json:"card"`
}

func (c claim) valid(challenge string) bool {
	return len(c.Key) == ed25519.PublicKeySize && len(c.Pass.SessionKey) == ed25519.PublicKeySize && len(c.Card) <= MaxCard &&
		ed25519.Verify(c.Key, claimText(challenge, c.Card), c.Signature) &&
		ed25519.Verify(c.Pass.SessionKey, passText(Address(c.Key)), c.Pass.Signature)
}

// notice is any other message on a listener's connection. An empty one is a heartbeat.
type notice struct {
	Challenge string `json:"challenge,omitempty"`
	// HeartbeatMS accepts a claim, and says how often the listener must speak.
	HeartbeatMS int64  `json:"heartbeat_ms,omitempty"`
	Call        string `json:"call,omitempty"`
}
