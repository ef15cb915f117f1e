// Package identity is who this installation is to its peers, whom it trusts and which
// sessions it is in. All of that is one file, sealed under a secret of the machine's.
package identity

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"unicode"

	"github.com/quire-backup/quire/internal/base/hint"
)

const (
	keyBits      = 3072
	leastKeyBits = 2048
	mostKeyBits  = 8192
	idLetters    = 10
)

// Fingerprint is the SHA-256 of a public key in PKIX form.
type Fingerprint [sha256.Size]byte

func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// MarshalText gives 64 hex digits.
func (f Fingerprint) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText takes 64 hex digits in either case, grouped in any way.
func (f *Fingerprint) UnmarshalText(text []byte) error {
	digits := strings.TrimPrefix(squeeze(string(text)), "SHA256")
	raw, err := hex.DecodeString(digits)
	if err != nil || len(raw) != len(f) {
		return hint.With(fmt.Errorf("%.80q is not a fingerprint", text),
			"a fingerprint is the 64 hex digits that `quire peer id` prints on the other machine; an id or a safety key is not enough")
	}
	*f = Fingerprint(raw)
	return nil
}

// squeeze drops what people and word processors put between the groups of a code.
func squeeze(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Dash, unicode.Cf) || r == ':' {
			return -1
		}
		return unicode.ToUpper(r)
	}, text)
}

// ParseID returns the usual spelling of a client id.
func ParseID(text string) (id string, ok bool) {
	letters := squeeze(text)
	if len(letters) != idLetters || strings.ContainsFunc(letters, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return "", false
	}
	return letters[:4] + "-" + letters[4:7] + "-" + letters[7:], true
}

// Letters is the last n digits, in base 26, of a big-endian number.
func Letters(number []byte, n int) string {
	rest, digit, letters := new(big.Int).SetBytes(number), new(big.Int), make([]byte, n)
	for i := n - 1; i >= 0; i-- {
		rest.DivMod(rest, big.NewInt(26), digit)
		letters[i] = 'A' + byte(digit.Int64())
	}
	return string(letters)
}

// Public is an installation as others see it.
type Public struct {
	// ID is a label, short enough to be forged. Only the fingerprint identifies.
	ID          string
	Fingerprint Fingerprint
	Key         *rsa.PublicKey
}

// NewPublic checks a key, and derives its names.
func NewPublic(installation string, key any) (Public, error) {
	public, ok := key.(*rsa.PublicKey)
	if !ok {
		return Public{}, errors.New("the peer's key is not an RSA key")
	}
	if bits := public.N.BitLen(); bits < leastKeyBits || bits > mostKeyBits {
		return Public{}, fmt.Errorf("the peer's key has %d bits, and must have from %d to %d", bits, leastKeyBits, mostKeyBits)
	}
	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return Public{}, err
	}
	fingerprint := sha256.Sum256(der)
	sum := sha256.Sum256(append([]byte(installation), fingerprint[:]...))
	id, _ := ParseID(Letters(sum[:], idLetters))
	return Public{id, fingerprint, public}, nil
}

// Identity is this installation.
type Identity struct {
	Public
	Installation string
	Private      *rsa.PrivateKey
}

// Secret is an Identity as it is stored.
type Secret struct {
	Installation string `json:"installation"`
	Key          []byte `json:"key"` // PKCS #1
}

func newSecret() (Secret, error) {
	key, err := rsa.GenerateKey(rand.Reader, keyBits)
	if err != nil {
		return Secret{}, err
	}
	return Secret{rand.Text(), x509.MarshalPKCS1PrivateKey(key)}, nil
}

func (s Secret) identity() (Identity, error) {
	key, err := x509.ParsePKCS1PrivateKey(s.Key)
	if err != nil {
		return Identity{}, err
	}
	public, err := NewPublic(s.Installation, &key.PublicKey)
	return Identity{public, s.Installation, key}, err
}

// SafetyKey is what two people compare to know that nobody stands between them.
func SafetyKey(a, b Fingerprint, salt string) string {
	if bytes.Compare(a[:], b[:]) > 0 {
		a, b = b, a
	}
	sum := sha256.Sum256(bytes.Join([][]byte{a[:], b[:], []byte(salt)}, nil))
	groups := make([]string, 8)
	for i := range groups {
		groups[i] = hex.EncodeToString(sum[2*i : 2*i+2])
	}
	return strings.Join(groups, " ")
}
