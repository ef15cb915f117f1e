package peer

import (
	"crypto"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

// statement joins fields so that no two lists, and no two purposes, give the same bytes.
func statement(purpose string, fields ...string) []byte {
	text := []byte(protocol + " " + purpose + "\x00")
	for _, field := range fields {
		text = append(binary.BigEndian.AppendUint32(text, uint32(len(field))), field...)
	}
	return text
}

// cleanPassword makes a password the same however it was typed or saved.
func cleanPassword(password string) string {
	return norm.NFC.String(strings.TrimSpace(strings.TrimPrefix(password, "\ufeff")))
}

// newPassword has 75 bits, in a form that can be read out.
func newPassword() string {
	random := make([]byte, 32)
	_, _ = rand.Read(random) // it cannot fail
	letters := strings.ToLower(identity.Letters(random, 16))
	return strings.Join([]string{letters[:4], letters[4:8], letters[8:12], letters[12:]}, "-")
}

// passwordProof is good for one session, one joiner and one channel.
func (c *channel) passwordProof(password, session string, joiner identity.Public) []byte {
	mac := hmac.New(sha256.New, []byte(password))
	mac.Write(statement("password", session, joiner.ID, joiner.Fingerprint.String(), string(c.binding)))
	return mac.Sum(nil)
}

// ownership is what a host signs with the key behind the session's address.
func (c *channel) ownership(host identity.Fingerprint) []byte {
	return statement("ownership", host.String(), string(c.binding))
}

// admission is what a host signs with that key to introduce a joiner to the other members.
func admission(instance string, joiner identity.Fingerprint) []byte {
	return statement("admission", instance, joiner.String())
}

// meeting is who meets on a channel.
type meeting struct {
	session        string
	joiner, member string // instances
}

func (c *channel) signed(m meeting, signer identity.Fingerprint) []byte {
	sum := sha256.Sum256(statement("signature", m.session, m.joiner, m.member, signer.String(), string(c.binding)))
	return sum[:]
}

func pss() *rsa.PSSOptions { return &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash} }

func (c *channel) sign(m meeting) ([]byte, error) {
	return rsa.SignPSS(rand.Reader, c.self.Private, crypto.SHA256, c.signed(m, c.self.Fingerprint), pss())
}

// exchangeSignatures is the last step of a join, and the same at both ends.
func (c *channel) exchangeSignatures(m meeting) error {
	ours, err := c.sign(m)
	if err != nil {
		return err
	}
	var theirs []byte
	if err := c.send(ours); err != nil {
		return err
	}
	if err := c.receive(&theirs); err != nil {
		return err
	}
	if rsa.VerifyPSS(c.them.Key, crypto.SHA256, c.signed(m, c.them.Fingerprint), theirs, pss()) != nil {
		return refusal("", "the signature of %s is not for this session and channel", c.them.ID)
	}
	return nil
}

func wrapKey(to *rsa.PublicKey, session string, key []byte) ([]byte, error) {
	return rsa.EncryptOAEP(sha256.New(), rand.Reader, to, key, statement("session key", session))
}

func (s *self) unwrapKey(session string, wrapped []byte) ([]byte, error) {
	return rsa.DecryptOAEP(sha256.New(), nil, s.Private, wrapped, statement("session key", session))
}
