// Package objectio reads objects that the vault is supposed to hold. One that is missing or
// short is damage, and any other failure is the backend's own.
package objectio

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
)

var (
	// ErrMissing is an object that is not there. It is also crypt.ErrDamaged.
	ErrMissing = fmt.Errorf("%w: the object is missing", crypt.ErrDamaged)
	// ErrShort is an object that ends too early. It is also crypt.ErrDamaged.
	ErrShort = fmt.Errorf("%w: the object is cut short", crypt.ErrDamaged)
)

// IsDamage reports whether err is a fault of stored data and not of getting at it.
func IsDamage(err error) bool { return errors.Is(err, crypt.ErrDamaged) }

// Open is Get for an object that should be there.
func Open(ctx context.Context, b backend.Backend, name string, offset, length int64) (io.ReadCloser, error) {
	body, err := b.Get(ctx, name, offset, length)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrMissing
	}
	return body, err
}

// Fill reads all of p.
func Fill(body io.Reader, p []byte) error {
	_, err := io.ReadFull(body, p)
	if err == io.EOF || err == io.ErrUnexpectedEOF {
		return ErrShort
	}
	return err
}

// At reads len(p) bytes from offset, or as many as there are.
func At(ctx context.Context, b backend.Backend, name string, p []byte, offset int64) (int, error) {
	body, err := Open(ctx, b, name, offset, int64(len(p)))
	if err != nil {
		return 0, err
	}
	defer Close(body)
	n, err := io.ReadFull(body, p)
	if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // A wrapped EOF is a connection that closed.
		err = nil
	}
	return n, err
}

// Range reads exactly len(p) bytes from offset.
func Range(ctx context.Context, b backend.Backend, name string, p []byte, offset int64) error {
	n, err := At(ctx, b, name, p, offset)
	if err == nil && n < len(p) {
		return ErrShort
	}
	return err
}

// All reads a whole object. One of more than limit bytes is damage.
func All(ctx context.Context, b backend.Backend, name string, limit int64) ([]byte, error) {
	body, err := Open(ctx, b, name, 0, -1)
	if err != nil {
		return nil, err
	}
	defer Close(body)
	data, err := io.ReadAll(io.LimitReader(body, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%w: the object is over the limit of %d bytes", crypt.ErrDamaged, limit)
	}
	return data, err
}

// Close closes something that was only read: its error changes nothing.
func Close(body io.Closer) { _ = body.Close() }

// ReaderAt reads one object by ranges.
type ReaderAt struct {
	Context context.Context
	Backend backend.Backend
	Name    string
}

// ReadAt implements io.ReaderAt.
func (r ReaderAt) ReadAt(p []byte, offset int64) (int, error) {
	n, err := At(r.Context, r.Backend, r.Name, p, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}
