package wire

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" // most implementations wrap the session key with it
	_ "crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
)

const (
	rsaBits = 1024
	// With this exponent a public key encodes to the 160 bytes that the protocol allots.
	rsaExponent = 17

	// WrappedKeySize is the length of a wrapped SessionKey.
	WrappedKeySize = rsaBits / 8
	// MaxPublicKeySize is the length of a public key with the usual exponent, 65537.
	MaxPublicKeySize = 162
)

// SessionKey is the AES-256 key of one connection.
type SessionKey [32]byte

// GenerateKey returns a client's key pair. rsa.GenerateKey cannot choose the exponent.
func GenerateKey() (*rsa.PrivateKey, error) {
	one := big.NewInt(1)
	for {
		key := &rsa.PrivateKey{PublicKey: rsa.PublicKey{N: big.NewInt(1), E: rsaExponent}}
		totient := big.NewInt(1)
		for range 2 {
			p, err := rand.Prime(rand.Reader, rsaBits/2)
			if err != nil {
				return nil, err
			}
			key.Primes = append(key.Primes, p)
			key.N.Mul(key.N, p)
			totient.Mul(totient, new(big.Int).Sub(p, one))
		}
		// About one pair in eight has a totient that 17 divides.
		if key.D = new(big.Int).ModInverse(big.NewInt(rsaExponent), totient); key.D != nil {
			key.Precompute()
			return key, key.Validate()
		}
	}
}

// ParsePublicKey reads a 1024-bit RSA key as X.509 SubjectPublicKeyInfo.
func ParsePublicKey(der []byte) (*rsa.PublicKey, error) {
	parsed, _ := x509.ParsePKIXPublicKey(der)
	key, ok := parsed.(*rsa.PublicKey)
	if !ok || key.N.BitLen() != rsaBits {
		return nil, errors.New("the public key is not 1024-bit RSA in X.509 form")
	}
	return key, nil
}

// ParsePrivateKey reads a 1024-bit RSA key as PKCS #8.
func ParsePrivateKey(der []byte) (*rsa.PrivateKey, error) {
	parsed, _ := x509.ParsePKCS8PrivateKey(der)
	key, ok := parsed.(*rsa.PrivateKey)
	if !ok || key.N.BitLen() != rsaBits {
		return nil, errors.New("the private key is not 1024-bit RSA in PKCS #8 form")
	}
	return key, nil
}

// NewSessionKey returns a random key, bare and wrapped for a client with OAEP over hash.
func NewSessionKey(client *rsa.PublicKey, hash crypto.Hash) (SessionKey, []byte, error) {
	var key SessionKey
	_, _ = rand.Read(key[:]) // documented never to fail
	wrapped, err := rsa.EncryptOAEP(hash.New(), rand.Reader, client, key[:], nil)
	if err != nil {
		return SessionKey{}, nil, fmt.Errorf("the public key is unusable: %w", err)
	}
	return key, wrapped, nil
}

// ErrWrongKey is a session key that was wrapped for some other private key.
var ErrWrongKey = errors.New("the private key does not match the one that the server has for this client")

// UnwrapSessionKey tries OAEP with SHA-256, then with SHA-1.
func UnwrapSessionKey(private *rsa.PrivateKey, wrapped []byte) (SessionKey, error) {
	for _, hash := range []crypto.Hash{crypto.SHA256, crypto.SHA1} {
		key, err := rsa.DecryptOAEP(hash.New(), nil, private, wrapped, nil)
		if err == nil && len(key) == len(SessionKey{}) {
			return SessionKey(key), nil
		}
	}
	return SessionKey{}, ErrWrongKey
}
