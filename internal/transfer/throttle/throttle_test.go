package throttle_test

import (
	"bytes"
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/throttle"
)

const objectSize = 1 << 20

// instant takes and gives objects in no time.
type instant struct{ backend.Backend }

func (instant) Put(context.Context, string, []byte, backend.PutOptions) error { return nil }

func (instant) Get(context.Context, string, int64, int64) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(make([]byte, objectSize))), nil
}

// pacing applies the upload limit itself.
type pacing struct{ instant }

func (pacing) PacesItself() {}

func (pacing) Put(ctx context.Context, _ string, data []byte, _ backend.PutOptions) error {
	return throttle.Of(ctx).Up.Wait(ctx, len(data))
}

// The clock is synctest's, so the times are exact.
func TestTransfersShareTheLimit(t *testing.T) {
	put := func(ctx context.Context, b backend.Backend) error {
		return b.Put(ctx, "a", make([]byte, objectSize), backend.PutOptions{})
	}
	get := func(ctx context.Context, b backend.Backend) error {
		body, err := b.Get(ctx, "a", 0, -1)
		if err != nil {
			return err
		}
		defer body.Close()
		_, err = io.Copy(io.Discard, body)
		return err
	}
	for name, c := range map[string]struct {
		store    backend.Backend
		transfer func(context.Context, backend.Backend) error
		want     time.Duration
	}{
		"up":         {instant{}, put, 8 * time.Second},
		"down":       {instant{}, get, 4 * time.Second},
		"paced once": {pacing{}, put, 8 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			b, start := throttle.Wrap(c.store, objectSize, 2*objectSize), time.Now()
			conformance.Must(t, bucket.Each(t.Context(), []backend.Backend{b, b, b, b, b, b, b, b}, c.transfer))
			if took := time.Since(start); (took - c.want).Abs() > c.want/100 {
				t.Errorf("%s took %v; want %v", name, took, c.want)
			}
		})
	}
}
