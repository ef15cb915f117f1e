package crypt

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/internal/base/varint"
)

func privateKey(seed Key) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(seed[:]) }

func publicKey(seed Key) hexKey { return hexKey(privateKey(seed)[ed25519.SeedSize:]) }

func (g Generation) signingKey() Key { return Derive(g.ContentKey, "-signingKey") }

// ownerKey checks what a full key of the last generation signs.
func (r *Keyring) ownerKey() hexKey {
	if r.WriteOnly() {
		return r.writer.ownerKey
	}
	return publicKey(r.last().signingKey())
}

// statement is what is signed for data, so that no signature serves another vault or purpose.
func statement(vault, purpose string, data []byte) []byte {
	sum := sha256.Sum256(data)
	return append(fmt.Appendf(nil, "quire/%d/%s/%s\x00", keyFileFormat, vault, purpose), sum[:]...)
}

// owner is one generation's public key, with the signature of the generation before.
type owner struct {
	Key       hexKey `json:"key"`
	Signature string `json:"signature,omitempty"`
}

// signedText is every field but the signature, by name, each without white space.
func signedText(all fields) (text []byte) {
	for _, name := range slices.Sorted(maps.Keys(all)) {
		var value bytes.Buffer
		if name != "signature" && json.Compact(&value, all[name]) == nil {
			text = varint.AppendString(varint.AppendString(text, name), string(withoutSpaces(value.Bytes())))
		}
	}
	return text
}

// sign returns the fields of a key file with its owners and its signature.
func (f *KeyFile) sign(all fields, ring *Keyring) fields {
	sign := func(g Generation, purpose string, data []byte) string {
		return hex.EncodeToString(ed25519.Sign(privateKey(g.signingKey()), statement(f.Vault, purpose, data)))
	}
	owners := make([]owner, len(ring.Generations))
	for i, g := range ring.Generations {
		if owners[i].Key = publicKey(g.signingKey()); i > 0 {
			owners[i].Signature = sign(ring.Generations[i-1], "owner", owners[i].Key[:])
		}
	}
	all = all.with(map[string]any{"owners": owners})
	for name, value := range all {
		all[name] = mustJSON(value) // It is signed with the escapes that it is written with.
	}
	return all.with(map[string]any{"signature": sign(ring.last(), "keyFile", signedText(all))})
}

// maxOwners bounds the signatures that a key file can have checked.
const maxOwners = 1024

// signers returns the owners' keys, or nil unless each is signed by the one before and the last has signed the file.
func (f *KeyFile) signers(all fields) (keys []hexKey) {
	var owners []owner
	var signature string
	if all.get(map[string]any{"owners": &owners, "signature": &signature}) != nil || len(owners) == 0 || len(owners) > maxOwners {
		return nil
	}
	signed := func(by owner, purpose string, data []byte, signature string) bool {
		raw, err := hex.DecodeString(signature)
		return err == nil && hex.EncodeToString(raw) == signature && ed25519.Verify(by.Key[:], statement(f.Vault, purpose, data), raw)
	}
	for i, o := range owners {
		if keys = append(keys, o.Key); i > 0 && !signed(owners[i-1], "owner", o.Key[:], o.Signature) {
			return nil
		}
	}
	if !signed(owners[len(owners)-1], "keyFile", signedText(all), signature) {
		return nil
	}
	return keys
}

// Owners returns the public key of each generation of a Signed file, in hex and oldest first.
// With no passphrase they show that whoever had one of these keys also made the later ones, and this file.
func (f *KeyFile) Owners() (keys []string) {
	for _, key := range f.owners {
		keys = append(keys, hex.EncodeToString(key[:]))
	}
	return keys
}

// Signer signs as one key of a Signed vault, and checks the signatures of all its keys.
type Signer struct {
	vault  string
	author uint32
	key    ed25519.PrivateKey
	keys   map[uint32]hexKey
}

// Signer returns the signer of the key that holds ring, or nil unless the file is Signed.
func (f *KeyFile) Signer(ring *Keyring) *Signer {
	if !f.Signed() {
		return nil
	}
	s := &Signer{vault: f.Vault, keys: map[uint32]hexKey{0: ring.ownerKey()}}
	if w := ring.writer; w != nil {
		s.author, s.key = w.author, privateKey(w.signingKey)
	} else {
		s.key = privateKey(ring.last().signingKey())
	}
	for _, slot := range f.slots {
		if slot.author != 0 {
			s.keys[slot.author] = slot.verifyKey
		}
	}
	return s
}

// Author is the number under which s signs.
func (s *Signer) Author() uint32 { return s.author }

// Sign returns the 64 bytes that vouch for a claim.
func (s *Signer) Sign(claim []byte) []byte {
	return ed25519.Sign(s.key, statement(s.vault, "claim", claim))
}

// Verify reports whether a key that the vault has now signed the claim as that author.
func (s *Signer) Verify(author uint32, claim, signature []byte) bool {
	key, known := s.keys[author]
	return known && ed25519.Verify(key[:], statement(s.vault, "claim", claim), signature)
}
