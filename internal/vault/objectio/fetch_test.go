package objectio

import (
	"errors"
	"io"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
)

func TestOnlyFaultsOfTheDataAreDamage(t *testing.T) {
	ctx, b := t.Context(), check.Backend(t)
	check.Put(b, "object", []byte("0123456789"))
	p := make([]byte, 4)
	if n, err := (ReaderAt{ctx, b, "object"}).ReadAt(p, 8); string(p[:n]) != "89" || !errors.Is(err, io.EOF) {
		t.Errorf("a read past the end gives %q, %v", p[:n], err)
	}
	if data, err := All(ctx, b, "object", 10); len(data) != 10 {
		t.Errorf("an object at the limit gives %q, %v", data, err)
	}
	_, err := All(ctx, b, "object", 9)
	check.Damaged(t, err, "over the limit")
	for want, got := range map[error]error{
		nil:               Range(ctx, b, "object", p, 6),
		ErrShort:          Range(ctx, b, "object", p, 7),
		ErrMissing:        Range(ctx, b, "other", p, 0),
		backend.ErrDenied: Range(ctx, check.Refusing(b, "Get", backend.ErrDenied), "object", p, 0),
	} {
		if !errors.Is(got, want) || IsDamage(got) != IsDamage(want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}
