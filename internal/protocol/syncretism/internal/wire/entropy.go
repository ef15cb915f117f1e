package wire

import (
	"crypto/mlkem"
	"crypto/rand"
)

// Entropy supplies all that is random in a handshake, so that a recorded one can be replayed.
type Entropy interface {
	Bytes(n int) []byte
	NewKEM() (public []byte, decapsulate func(ciphertext []byte) ([]byte, error), err error)
	Encapsulate(public []byte) (shared, ciphertext []byte, err error)
}

// Fresh is the Entropy of the operating system.
type Fresh struct{}

// Bytes returns n random bytes.
func (Fresh) Bytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // It cannot fail.
	return b
}

// NewKEM makes an ML-KEM-1024 key pair.
func (Fresh) NewKEM() ([]byte, func([]byte) ([]byte, error), error) {
	key, err := mlkem.GenerateKey1024()
	if err != nil {
		return nil, nil, err
	}
	return key.EncapsulationKey().Bytes(), key.Decapsulate, nil
}

// Encapsulate makes a secret for the holder of an ML-KEM-1024 key.
func (Fresh) Encapsulate(public []byte) (shared, ciphertext []byte, err error) {
	key, err := mlkem.NewEncapsulationKey1024(public)
	if err != nil {
		return nil, nil, err
	}
	shared, ciphertext = key.Encapsulate()
	return shared, ciphertext, nil
}
