package sync

import (
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"

	"github.com/quire-backup/quire/backend"
)

// The reserve is filler that makes room for a prune's records in a vault that is full.
const (
	reserveName = ownPrefix + "reserve"
	reserveSize = 128 << 10
)

// reserve does not compress, so it takes its space on every file system.
func (v *Vault) reserve() []byte {
	filler := make([]byte, reserveSize)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(v.ID()))).Read(filler) // It cannot fail.
	return filler
}

func (v *Vault) putReserve(ctx context.Context) error {
	return v.store.Put(ctx, reserveName, v.reserve(), backend.PutOptions{Durable: true})
}

// withRoom runs write, and again without the reserve if the vault is full.
func (v *Vault) withRoom(ctx context.Context, write func() error) error {
	err := write()
	if errors.Is(err, backend.ErrFull) && v.store.Delete(ctx, reserveName) == nil && v.store.Flush(ctx) == nil {
		return write()
	}
	return err
}

// keepReserve puts the reserve back if it is gone and there is room.
func (v *Vault) keepReserve(ctx context.Context) error {
	for object, err := range v.store.List(ctx, reserveName) {
		if err != nil || object.Name == reserveName && object.Size == reserveSize {
			return err
		}
	}
	if err := v.putReserve(ctx); !errors.Is(err, backend.ErrFull) {
		return err
	}
	return nil
}
