package crypt

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"slices"
)

// Key is a 256-bit secret.
type Key = [32]byte

// Generation is one pair of keys. Rekeying adds a generation and never drops one.
type Generation struct {
	ContentKey, IndexKey Key
	// Since, unless it is 0, is the serial of the key file from which on what
	// older generations seal proves nothing.
	Since uint64

	unknown fields
}

// Keyring holds a vault's keys. New data is sealed under the last generation.
type Keyring struct {
	NameKey     Key
	Generations []Generation

	// writer is set if the generations have no ContentKey, and run by ForRun.
	writer  *writerKeys
	run     *run
	opened  *runKeys
	unknown fields
}

// NewKeyring returns random keys with one generation.
func NewKeyring() *Keyring {
	return (&Keyring{NameKey: randomKey(), opened: new(runKeys)}).Next()
}

// Next returns a copy of r with one more generation of random keys.
func (r *Keyring) Next() *Keyring {
	next := *r
	next.Generations = append(slices.Clone(r.Generations), Generation{ContentKey: randomKey(), IndexKey: randomKey()})
	return &next
}

// Covers reports whether r opens everything that other opens.
func (r *Keyring) Covers(other *Keyring) bool {
	for _, theirs := range other.Generations {
		if !slices.ContainsFunc(r.Generations, func(ours Generation) bool {
			return ours.ContentKey == theirs.ContentKey && ours.IndexKey == theirs.IndexKey
		}) {
			return false
		}
	}
	return r.NameKey == other.NameKey
}

func (r *Keyring) last() Generation { return r.Generations[len(r.Generations)-1] }

// Derive returns the key for one purpose: SHA-256 of key and the purpose, such as "-blockId".
func Derive(key Key, purpose string) Key {
	return sha256.Sum256(append(key[:], purpose...))
}

func randomKey() (key Key) {
	rand.Read(key[:])
	return key
}

// fields keeps a JSON object whole, so that rewriting it loses nothing a later version added.
type fields map[string]json.RawMessage

// get decodes the fields that are present into the given targets.
func (f fields) get(targets map[string]any) error {
	for name, target := range targets {
		if raw, ok := f[name]; ok {
			if err := json.Unmarshal(raw, target); err != nil {
				return errors.New("its field " + name + " is malformed")
			}
		}
	}
	return nil
}

// with returns f with the given values set.
func (f fields) with(values map[string]any) fields {
	out := make(fields, len(f)+len(values))
	maps.Copy(out, f)
	for name, value := range values {
		out[name] = mustJSON(value)
	}
	return out
}

func mustJSON(value any) []byte {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err) // Only strings, numbers and already parsed JSON come here.
	}
	return data
}

type hexKey Key

func (k hexKey) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

func (k *hexKey) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(k)) {
		return hex.ErrLength
	}
	_, err := hex.Decode(k[:], text)
	return err
}

// signedField in a keyring says that its key file must have a signature.
const signedField = "signed"

func (r *Keyring) marshal(signed bool) []byte {
	generations := make([]fields, len(r.Generations))
	for i, g := range r.Generations {
		values := map[string]any{"indexKey": hexKey(g.IndexKey)}
		if r.writer == nil {
			values["contentKey"] = hexKey(g.ContentKey)
		}
		if g.Since != 0 {
			values["since"] = g.Since
		}
		generations[i] = g.unknown.with(values)
	}
	values := map[string]any{"nameKey": hexKey(r.NameKey), "generations": generations}
	if r.writer != nil {
		maps.Copy(values, r.writer.values())
	} else if signed {
		values[signedField] = true
	}
	return mustJSON(r.unknown.with(values))
}

func parseKeyring(data []byte, writeOnly bool) (_ *Keyring, err error) {
	r := &Keyring{opened: new(runKeys)}
	var generations []fields
	if json.Unmarshal(data, &r.unknown) != nil ||
		r.unknown.get(map[string]any{"nameKey": (*hexKey)(&r.NameKey), "generations": &generations}) != nil ||
		r.NameKey == (Key{}) || len(generations) == 0 {
		return nil, damaged("the keyring is malformed")
	}
	for _, f := range generations {
		g := Generation{unknown: f}
		err := f.get(map[string]any{"contentKey": (*hexKey)(&g.ContentKey), "indexKey": (*hexKey)(&g.IndexKey), "since": &g.Since})
		if err != nil || (g.ContentKey == Key{}) != writeOnly || g.IndexKey == (Key{}) {
			return nil, damaged("a key generation is malformed")
		}
		r.Generations = append(r.Generations, g)
	}
	if writeOnly {
		if r.writer, err = parseWriterKeys(r.unknown); err != nil {
			return nil, err
		}
	}
	return r, nil
}
