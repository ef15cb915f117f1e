package sftp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

// upload writes each part at its place in one temporary file. Each part opens the file
// for itself, so a lost connection costs only the parts that were on their way.
type upload struct {
	*contract.Parts
	store      *store
	name, temp string
	// renaming is set once the rename may have happened, and committed once it has.
	renaming, committed atomic.Bool
}

func (s *store) Begin(ctx context.Context, name string, size int64, _ backend.PutOptions) (backend.Upload, error) {
	if err := check(name); err != nil {
		return nil, err
	}
	parts, err := contract.NewParts(name, size, math.MaxInt32)
	if err != nil {
		return nil, err
	}
	u := &upload{Parts: parts, store: s, name: name, temp: filestore.TempName(name)}
	return u, s.do(ctx, "write", name, func(c *session) error {
		f, err := s.create(c, u.temp)
		if err != nil {
			return s.orFull(c, 0, err)
		}
		return f.Close()
	})
}

// receiptSize is how much of the end of each part Commit reads back.
const receiptSize = 32

// fatLimit is the size of the largest file on FAT32.
const fatLimit = 1<<32 - 1

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	if err := u.Expect(n, len(data)); err != nil {
		return err
	}
	s, offset := u.store, int64(n)*u.PartSize()
	return s.do(ctx, "write", u.name, func(c *session) error {
		f, err := c.OpenFile(s.path(u.temp), os.O_WRONLY)
		if err == nil {
			err = fill(c, f, data, offset)
		}
		if err == nil {
			u.Record(n, string(data[max(len(data)-receiptSize, 0):]))
		}
		if err = s.orFull(c, len(data), err); answered(err) {
			if info, statErr := c.Stat(s.path(u.temp)); statErr == nil && info.Size() == fatLimit {
				return worded{hint.Errorf(backend.ErrRejected, "the disk of %s holds no file of 4 GiB or more; a vault with --layout packs has none", s.place(""))}
			}
		}
		return err
	})
}

func (u *upload) Commit(ctx context.Context) error {
	receipts, err := u.Receipts()
	if err != nil {
		return err
	}
	s := u.store
	err = s.do(ctx, "write", u.name, func(c *session) error {
		err := u.confirm(c, u.temp, receipts)
		if absent(err) && u.renaming.Load() {
			return u.confirm(c, u.name, receipts) // The reply to the rename was lost.
		}
		if err != nil {
			return err
		}
		u.renaming.Store(true)
		return s.rename(c, u.temp, u.name)
	})
	if err != nil {
		return err
	}
	u.committed.Store(true)
	return s.syncDirs(ctx, above(u.name))
}

// confirm looks for the end of every part in a file. A gateway to other storage may start
// a file afresh each time that it is opened, and say nothing.
func (u *upload) confirm(c *session, name string, receipts []string) error {
	f, err := c.Open(u.store.path(name))
	if err != nil {
		return err
	}
	defer f.Close()
	var group errgroup.Group
	group.SetLimit(packetsInFlight)
	for n, want := range receipts {
		group.Go(func() error {
			got := make([]byte, len(want))
			_, err := f.ReadAt(got, min(int64(n+1)*u.PartSize(), u.Size())-int64(len(want)))
			if isEnd(err) || err == nil && string(got) != want {
				return worded{fmt.Errorf("the server did not keep part %d of %s", n, u.store.place(u.name))}
			}
			return err
		})
	}
	return group.Wait()
}

// isEnd tells the end of a file from the end of the connection, which wraps the same error.
func isEnd(err error) bool { return errors.Is(err, io.EOF) && err.Error() == io.EOF.Error() }

func (u *upload) Abort(ctx context.Context) error {
	if u.committed.Load() {
		return nil
	}
	return u.store.remove(ctx, u.temp)
}
