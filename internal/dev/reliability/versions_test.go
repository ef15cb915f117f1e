package reliability_test

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	quire "github.com/quire-backup/quire/sync"
)

func TestVersionsAreCopiedBackAndLockedOverABadNetwork(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, bool) cloud{"S3": startS3, "B2": startB2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, ctx := start(t, true), t.Context()
			proxy := faultproxy.Start(t, c.endpoint, faultproxy.Options{Rate: 0.2, Seed: *firstSeed, StallFor: time.Millisecond})
			w := c.newWorld(t, quire.Files, c.endpoint, "v")
			far, _ := backend.As[bucket.Locker](c.newWorld(t, quire.Files, proxy.Endpoint, "v").remote)
			objects := map[string][]byte{"empty": {}, "small": check.Noise(1, 5000), "large": check.Noise(2, backend.MaxPut+1)}
			u := check.Must(w.remote.Begin(ctx, "large", backend.MaxPut+1, backend.PutOptions{}))
			w.must("storing", u.Put(ctx, 0, objects["large"][:backend.MaxPut]), u.Put(ctx, 1, objects["large"][backend.MaxPut:]), u.Commit(ctx),
				w.remote.Put(ctx, "empty", nil, backend.PutOptions{}), w.remote.Put(ctx, "small", objects["small"], backend.PutOptions{}))
			until := time.Now().Add(season).Truncate(time.Second)
			for name, want := range objects {
				w.must("harming "+name, w.remote.Put(ctx, name, []byte("pay"), backend.PutOptions{}), far.Hide(ctx, name), far.Hide(ctx, name))
				first := *history.History(check.Must(bucket.Named(name, far.Versions(ctx, name)))).First()
				body := check.Must(far.GetVersion(ctx, first, 0, -1))
				if got, err := io.ReadAll(body); err != nil || body.Close() != nil || !bytes.Equal(got, want) {
					t.Errorf("the first version of %s has %d bytes, %v", name, len(got), err)
				}
				uploaded, _ := proxy.Bytes()
				w.must("copying back and locking "+name, far.Revive(ctx, first), far.SetLock(ctx, first, bucket.Lock{Until: until, Compliance: true}))
				if now, _ := proxy.Bytes(); now-uploaded > 1<<20 || !bytes.Equal(check.Must(conformance.Read(t, w.remote, name, 0, -1)), want) {
					t.Errorf("%s is not back, or was sent again: %d bytes", name, now-uploaded)
				}
				locked := history.History(check.Must(bucket.Named(name, far.Versions(ctx, name)))).First()
				if locked.Lock == nil {
					locked.Lock = new(check.Must(far.LockOf(ctx, *locked)))
				}
				if !locked.Lock.Until.Equal(until) || !locked.Lock.Compliance {
					t.Errorf("%s has the lock %+v", name, locked.Lock)
				}
			}
		})
	}
}
