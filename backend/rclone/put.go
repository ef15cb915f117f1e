package rclone

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// tempMark ends the name under which rclone writes to a remote that would show a half-written file.
const tempMark = "~quire"

var tempName = regexp.MustCompile(`^(.*[^/])\.[0-9a-z]{8}` + tempMark + `$`)

func tempTarget(name string) (string, bool) {
	if m := tempName.FindStringSubmatch(name); m != nil {
		return m[1], true
	}
	return "", false
}

func (s *store) Put(ctx context.Context, name string, data []byte, _ backend.PutOptions) error {
	if err := contract.CheckName(name); err != nil {
		return err
	}
	d, err := s.spool.newDraft(ctx, name, 0)
	if err != nil {
		return err
	}
	defer d.discard()
	if err := d.write(data, 0); err != nil {
		return err
	}
	return s.hand(ctx, d)
}

// hand has rclone copy a draft. It checks the size, and a hash if the remote has one.
func (s *store) hand(ctx context.Context, d *draft) error {
	in := params{"srcFs": filepath.Dir(d.path), "srcRemote": filepath.Base(d.path), "dstFs": alias, "dstRemote": d.name}
	err := s.call(ctx, "operations/copyfile", in, nil)
	if err != nil && strings.Contains(err.Error(), "is a directory") && s.RemoveEmpty(ctx, d.name) == nil {
		// It was one that Delete had left.
		err = s.call(ctx, "operations/copyfile", in, nil)
	}
	return s.explain("write", d.name, err)
}

// upload gathers its parts on this machine. Given a whole file, rclone can use each remote's
// own way with large ones, and try again.
type upload struct {
	*contract.Parts
	store *store
	draft *draft
}

func (s *store) Begin(ctx context.Context, name string, size int64, _ backend.PutOptions) (backend.Upload, error) {
	if err := contract.CheckName(name); err != nil {
		return nil, err
	}
	parts, err := contract.NewParts(name, size, math.MaxInt32)
	if err != nil {
		return nil, err
	}
	d, err := s.spool.newDraft(ctx, name, size)
	return &upload{parts, s, d}, err
}

func (u *upload) Put(_ context.Context, n int, data []byte) error {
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
	if _, err := u.Receipts(); err != nil {
		return err
	}
	if u.draft.gone.Load() {
		return fmt.Errorf("the upload of %s has ended", u.draft.name)
	}
	if err := u.store.hand(ctx, u.draft); err != nil {
		return err
	}
	u.draft.discard()
	return nil
}

func (u *upload) Abort(context.Context) error {
	u.draft.discard()
	return nil
}
