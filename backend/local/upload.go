package local

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// upload writes each part at its place in one temporary file.
type upload struct {
	*contract.Parts
	draft draft

	// mu gives the file to one part at a time, as the system would.
	mu                sync.Mutex
	closed, committed bool
}

func (s *store) Begin(ctx context.Context, name string, size int64, _ backend.PutOptions) (backend.Upload, error) {
	ledger, err := contract.NewParts(name, size, math.MaxInt32)
	if err != nil {
		return nil, err
	}
	d, err := s.newDraft(ctx, name)
	if err != nil {
		return nil, err
	}
	return &upload{Parts: ledger, draft: d}, nil
}

func (u *upload) usable(ctx context.Context) error {
	if u.closed {
		return fmt.Errorf("the upload of %s has ended", u.draft.name)
	}
	return ctx.Err()
}

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if err := u.usable(ctx); err != nil {
		return err
	}
	if err := u.Expect(n, len(data)); err != nil {
		return err
	}
	if err := u.draft.write(data, int64(n)*u.PartSize()); err != nil {
		return err
	}
	u.Record(n, "")
	return nil
}

func (u *upload) Commit(ctx context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.committed {
		return nil
	}
	if err := u.usable(ctx); err != nil {
		return err
	}
	if _, err := u.Receipts(); err != nil {
		return err
	}
	// Always durable: a large object torn by a power cut would still have its full size.
	err := u.draft.publish(true)
	u.closed, u.committed = true, err == nil
	return err
}

func (u *upload) Abort(context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.closed {
		return nil
	}
	u.closed = true
	return u.draft.discard()
}
