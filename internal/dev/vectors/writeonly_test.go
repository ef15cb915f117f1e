package vectors

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hpke"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/sync"
)

type signedVault struct {
	KeyFile, Passphrase, WriteOnlyPassphrase, Text, Name, Body string
	Envelope, RunKey, Object, Stamp                            Hex
	Objects                                                    map[string]Hex
	Files                                                      []file
}

func (v signedVault) ring() *crypt.Keyring {
	ring, _, err := check.Must(crypt.ParseKeyFile([]byte(v.KeyFile))).Unlock(v.Passphrase)
	check.OK(err)
	return ring
}

func TestEnvelope(t *testing.T) {
	v := Read[signedVault](t, "writeOnly")
	seed := crypt.Derive(v.ring().Generations[1].ContentKey, "-openingKey")
	key := check.Must(hpke.MLKEM768X25519().NewPrivateKey(seed[:]))
	recipient := check.Must(hpke.NewRecipient(v.Envelope, key, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte("quire/1/run")))
	same(t, "run key", v.RunKey, check.Must(recipient.Export("contentKey", 32)))
	r := check.Must(crypt.NewReader(bytes.NewReader(v.Object), v.ring(), int64(len(v.Text))))
	same(t, "contents", v.Text, string(check.Must(io.ReadAll(r))))
}

// The signatures are checked as the format describes them, with none of Quire's code for that.
func TestSignatures(t *testing.T) {
	v := Read[signedVault](t, "writeOnly")
	var fields map[string]json.RawMessage
	var file struct {
		Vault     string
		Signature Hex
		Owners    []struct{ Key, Signature Hex }
		Slots     []struct {
			Author    uint32
			VerifyKey Hex
		}
	}
	check.OK(json.Unmarshal([]byte(v.KeyFile), &fields))
	check.OK(json.Unmarshal([]byte(v.KeyFile), &file))
	signed := func(key Hex, word string, data, signature []byte) {
		sum := sha256.Sum256(data)
		same(t, word, true, ed25519.Verify([]byte(key), append([]byte("quire/1/"+file.Vault+"/"+word+"\x00"), sum[:]...), signature))
	}
	for i, g := range v.ring().Generations {
		seed := crypt.Derive(g.ContentKey, "-signingKey")
		same(t, "owner", file.Owners[i].Key, Hex(ed25519.NewKeyFromSeed(seed[:])[32:]))
	}
	signed(file.Owners[0].Key, "owner", file.Owners[1].Key, file.Owners[1].Signature)

	var text []byte
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if name != "signature" {
			text = varint.AppendString(varint.AppendString(text, name), strings.Join(strings.Fields(string(fields[name])), ""))
		}
	}
	signed(file.Owners[1].Key, "keyFile", text, file.Signature)

	sum := sha256.Sum256([]byte(v.Body))
	same(t, "author", file.Slots[1].Author, binary.LittleEndian.Uint32(v.Stamp))
	signed(file.Slots[1].VerifyKey, "claim", slices.Concat(varint.AppendString(nil, v.Name), v.Stamp[:4], sum[:]), v.Stamp[4:])
}

func TestSignedVault(t *testing.T) {
	v := Read[signedVault](t, "writeOnly")
	v.Objects[".MASTER_KEY"] = Hex(v.KeyFile)
	for _, passphrase := range []string{v.WriteOnlyPassphrase, v.Passphrase} {
		view := check.Must(check.Must(sync.Open(t.Context(), stock(t, v.Objects), sync.Options{Passphrase: passphrase})).View(t.Context()))
		defer view.Close()
		var keys []string
		for _, version := range check.Must(view.Log(t.Context(), "", "")) {
			keys = append(keys, version.Revision.Key)
		}
		same(t, "keys", []string{"server", "default"}, keys)
		for _, f := range v.Files {
			var got strings.Builder
			err := view.Read(t.Context(), check.Must(view.Stat(t.Context(), "", f.Path)), &got)
			same(t, f.Path, passphrase == v.Passphrase, err == nil && got.String() == f.Text)
		}
	}
}
