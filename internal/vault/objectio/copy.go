package objectio

import (
	"cmp"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
)

// Copy sends an object of another store under the same name. It shows each part to look, if
// that is set, and gives up at its first error. The object is stored once Wait has returned nil.
func (u *Uploader) Copy(from backend.Backend, o backend.Object, opt backend.PutOptions, look func(part []byte) error) error {
	return u.CopyAs(new(Upload), from, o, opt, look)
}

// CopyAs is Copy through an Upload that may have an Outcome.
func (u *Uploader) CopyAs(object *Upload, from backend.Backend, o backend.Object, opt backend.PutOptions, look func(part []byte) error) error {
	if o.Size == 0 {
		object.Uploader = u
		if err := u.backend.Put(u.ctx, o.Name, nil, opt); !object.excuse(err) {
			return err
		}
		return ErrExcused
	}
	body, err := Open(u.ctx, from, o.Name, 0, -1)
	if err != nil {
		return err
	}
	defer Close(body)
	if err := u.Start(object, o.Name, o.Size, opt); err != nil {
		return err
	}
	scratch := bufpool.Get(64 << 10)
	defer bufpool.Put(scratch)
	for left := o.Size; left > 0 && err == nil; {
		part := scratch[:min(left, int64(len(scratch)))]
		if err = Fill(body, part); err == nil && look != nil {
			err = look(part)
		}
		if err == nil {
			_, err = object.Write(part)
		}
		left -= int64(len(part))
	}
	if err != nil {
		return cmp.Or(object.Abort(), err)
	}
	return object.Finish(new(inflight.Group))
}
