package crypt

import (
	"crypto/hpke"
	"crypto/sha256"
	"sync"
)

const (
	// envelopeSize is that of an encapsulated MLKEM768-X25519 key.
	envelopeSize = 1120

	runInfo, runContext = "quire/1/run", "contentKey"
	// maxOpened bounds the envelopes whose keys are remembered.
	maxOpened = 4096
)

// run is a key that seals contents and, under a write-only key, the envelope from
// which a full key gets it back.
type run struct {
	key      Key
	envelope []byte
	digest   [sha256.Size]byte
}

func openingKey(g Generation) hpke.PrivateKey {
	seed := Derive(g.ContentKey, "-openingKey")
	key, err := hpke.MLKEM768X25519().NewPrivateKey(seed[:])
	if err != nil {
		panic(err) // Any 32 bytes are a key.
	}
	return key
}

func newRun(to hpke.PublicKey) (*run, error) {
	envelope, sender, err := hpke.NewSender(to, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(runInfo))
	if err != nil {
		return nil, err
	}
	key, err := sender.Export(runContext, len(Key{}))
	if err != nil {
		return nil, err
	}
	return &run{Key(key), envelope, sha256.Sum256(envelope)}, nil
}

// ForRun returns the keyring for sealing the objects of one backup. Under a write-only key
// they then share one envelope, whose key lasts as long as the result. A full keyring is returned as it is.
func (r *Keyring) ForRun() *Keyring {
	if !r.WriteOnly() {
		return r
	}
	next := *r
	next.run = nil
	next.run = next.sealing()
	return &next
}

// sealing returns the key for new contents.
func (r *Keyring) sealing() *run {
	switch {
	case !r.WriteOnly():
		return &run{key: r.last().ContentKey}
	case r.run != nil:
		return r.run
	}
	fresh, err := newRun(r.writer.sealingKey)
	if err != nil {
		panic(err) // The key was tried when it was read.
	}
	return fresh
}

// runKeys remembers what envelopes may hold, since a run's objects all have the same.
type runKeys struct {
	mu   sync.Mutex
	keys map[[sha256.Size]byte][]Key
}

// contentKeys returns, for each generation, the key of what was sealed with the envelope,
// which may be empty. Only the use of one shows that it is the right one.
func (r *Keyring) contentKeys(envelope []byte) (keys []Key, err error) {
	if r.WriteOnly() {
		return nil, ErrWriteOnly
	}
	if len(envelope) == 0 {
		for _, g := range r.Generations {
			keys = append(keys, g.ContentKey)
		}
		return keys, nil
	}
	known, digest := r.opened, sha256.Sum256(envelope)
	if known == nil {
		known = new(runKeys)
	}
	known.mu.Lock()
	defer known.mu.Unlock()
	if keys = known.keys[digest]; len(keys) == len(r.Generations) {
		return keys, nil
	}
	keys = nil
	for _, g := range r.Generations {
		recipient, err := hpke.NewRecipient(envelope, openingKey(g), hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(runInfo))
		var key []byte
		if err == nil {
			key, err = recipient.Export(runContext, len(Key{}))
		}
		if err != nil {
			return nil, damaged("an envelope is malformed")
		}
		keys = append(keys, Key(key))
	}
	if known.keys == nil || len(known.keys) >= maxOpened {
		known.keys = map[[sha256.Size]byte][]Key{}
	}
	known.keys[digest] = keys
	return keys, nil
}
