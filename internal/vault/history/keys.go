package history

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// mostTried bounds the key files that a passphrase is tried on.
const mostTried = 3

func (b *Bucket) keyFile(ctx context.Context, v bucket.Version) ([]byte, error) {
	var text bytes.Buffer
	if v.Marker || v.Size > crypt.MaxKeyFileSize {
		return nil, nil
	}
	err := b.readInto(ctx, &text, v, crypt.MaxKeyFileSize)
	if errors.Is(err, fs.ErrNotExist) { // A change of keys has deleted it since the listing.
		return nil, nil
	}
	return text.Bytes(), err
}

// findKeyFile returns the place in h of the newest key file that accept takes, or -1.
// It passes over none, since a true one may lie amid a flood, and so reads ever more at once.
func (b *Bucket) findKeyFile(ctx context.Context, h History, accept func(i int, text []byte) bool) (int, error) {
	const mostAtOnce = 32
	for from := 0; from < len(h); {
		texts := make([][]byte, min(from+1, mostAtOnce, len(h)-from))
		err := inflight.Each(ctx, inflight.NewLimiter(), texts, func(ctx context.Context, i int, _ []byte) (err error) {
			texts[i], err = b.keyFile(ctx, h[from+i])
			return err
		})
		for _, text := range texts {
			if err != nil || accept(from, text) {
				return from, err
			}
			from++
		}
	}
	return -1, nil
}

// KeyFile returns the newest version of the key file that has the given text, or nil.
func (b *Bucket) KeyFile(ctx context.Context, text []byte) (*bucket.Version, error) {
	h, err := bucket.Named(object.KeyFileName, b.Versions(ctx, object.KeyFileName))
	if err != nil {
		return nil, err
	}
	i, err := b.findKeyFile(ctx, h, func(_ int, found []byte) bool { return bytes.Equal(found, text) })
	if i < 0 || err != nil {
		return nil, err
	}
	return &h[i], nil
}

// KeyFilesThat returns the versions of the key file that fit, the highest serial first. Fits is told whether one is on top.
// It gives few, since each costs a key derivation.
func (p *Past) KeyFilesThat(ctx context.Context, fits func(file *crypt.KeyFile, onTop bool) bool) (found []bucket.Version, err error) {
	h, bySerial := p.Own[object.KeyFileName], map[uint64]bucket.Version{}
	_, err = p.Bucket.findKeyFile(ctx, h, func(i int, text []byte) bool {
		if later, err := crypt.ParseKeyFile(text); err == nil && fits(later, i == 0) {
			if _, newer := bySerial[later.Serial]; !newer {
				bySerial[later.Serial] = h[i]
			}
		}
		return false
	})
	for _, serial := range slices.Backward(slices.Sorted(maps.Keys(bySerial))) {
		found = append(found, bySerial[serial])
	}
	return found[:min(len(found), mostTried)], err
}

// OtherKeys returns the versions of the key file that may hold keys which ring, from file, lacks.
func (b *Bucket) OtherKeys(ctx context.Context, file *crypt.KeyFile, ring *crypt.Keyring) (found []bucket.Version, _ error) {
	h, err := bucket.Named(object.KeyFileName, b.Versions(ctx, object.KeyFileName))
	if err != nil || len(h) < 2 {
		return nil, err
	}
	_, err = b.findKeyFile(ctx, h[1:], func(i int, text []byte) bool {
		if other, _ := crypt.ParseKeyFile(text); other != nil && trust.MayHaveOtherKeys(other, file, ring) {
			found = append(found, h[i+1])
		}
		return false
	})
	return found, err
}

// KeyChange is for a key file that was at fault at until. It returns the replacement of the newest earlier one
// that the passphrase opens, or nil. With no passphrase, any key file of the vault will do.
func (b *Bucket) KeyChange(ctx context.Context, until time.Time, passphrase string) (*Change, error) {
	all, err := bucket.Named(object.KeyFileName, b.Versions(ctx, object.KeyFileName))
	h := History(all).Until(until)
	if err != nil || len(h) < 2 || h.First() == nil {
		return nil, err
	}
	text, err := b.keyFile(ctx, *h.First())
	if err != nil {
		return nil, err
	}
	oldest, _ := crypt.ParseKeyFile(text) // Without it, the vault's id is unknown.
	if text, err = b.keyFile(ctx, h[0]); err != nil {
		return nil, err
	}
	if top, _ := crypt.ParseKeyFile(text); passphrase == "" && top != nil && oldest != nil && top.Vault == oldest.Vault {
		return nil, nil
	}
	tried := 0
	i, err := b.findKeyFile(ctx, h[1:], func(i int, text []byte) bool {
		file, err := crypt.ParseKeyFile(text)
		if err != nil || oldest != nil && file.Vault != oldest.Vault || tried >= mostTried && i+2 < len(h) {
			return false
		}
		if tried++; passphrase != "" {
			_, _, err = file.Unlock(passphrase)
		}
		return err == nil
	})
	if i < 0 || err != nil {
		return nil, err
	}
	return &Change{h[i+1], h[i].Modified}, nil
}
