// Package v3test has the servers, raw connections and vectors that protocol v3's tests share.
package v3test

import (
	_ "embed" // the vectors
	"encoding/hex"
	"encoding/json"
	"math/rand/v2"
	"testing"
)

//go:embed testdata/v3.json
var vectors []byte

// Hex is bytes that JSON spells in hex.
type Hex []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// Vectors were made by Crypto++, PyCryptodome and GNU cksum.
type Vectors struct {
	PrivateKey       Hex    `json:"private_key_pkcs8_hex"`
	PrivateKeyBase64 string `json:"private_key_base64_cryptopp"`
	PublicKey        Hex    `json:"public_key_x509_hex"`
	SessionKey       Hex    `json:"aes_key_hex"`
	WrappedSHA256    Hex    `json:"aes_key_oaep_sha256_hex"`
	WrappedSHA1      Hex    `json:"aes_key_oaep_sha1_hex"`
	Files            []struct {
		Plain    Hex    `json:"plaintext_hex"`
		Cipher   Hex    `json:"ciphertext_hex"`
		Checksum uint32 `json:"cksum"`
	}
}

// Load returns the vectors.
func Load(t testing.TB) Vectors {
	t.Helper()
	var v Vectors
	Must(t, json.Unmarshal(vectors, &v))
	if len(v.Files) == 0 {
		t.Fatal("the vectors have no files")
	}
	return v
}

// Must ends the test if there is an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Bytes returns n bytes that look random and depend only on n.
func Bytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(b)
	return b
}
