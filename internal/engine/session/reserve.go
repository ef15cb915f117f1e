package session

import (
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"

	"github.com/quire-backup/quire/backend"
)

// The reserve is filler that makes room for a prune's records in a vault that is full.
const (
	ReserveName = OwnPrefix + "reserve"
	ReserveSize = 128 << 10
)

// Reserve does not compress, so it takes its space on every file system.
func (v *Vault) Reserve() []byte {
	filler := make([]byte, ReserveSize)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(v.ID()))).Read(filler) // It cannot fail.
	return filler
}

func (v *Vault) PutReserve(ctx context.Context) error {
	return v.Store.Put(ctx, ReserveName, v.Reserve(), backend.PutOptions{Durable: true})
}

// WithRoom runs write, and again without the reserve if the vault is full.
func (v *Vault) WithRoom(ctx context.Context, write func() error) error {
	err := write()
	if errors.Is(err, backend.ErrFull) && v.Store.Delete(ctx, ReserveName) == nil && v.Store.Flush(ctx) == nil {
		return write()
	}
	return err
}

// KeepReserve puts the reserve back if it is gone and there is room.
func (v *Vault) KeepReserve(ctx context.Context) error {
	for object, err := range v.Store.List(ctx, ReserveName) {
		if err != nil || object.Name == ReserveName && object.Size == ReserveSize {
			return err
		}
	}
	if err := v.PutReserve(ctx); !errors.Is(err, backend.ErrFull) {
		return err
	}
	return nil
}
