package packfile

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/testutil"
)

// pacedPuts takes so long for each byte of a Put, however many are under way.
type pacedPuts struct {
	backend.Backend
	perByte time.Duration
	running atomic.Int64
}

func (s *pacedPuts) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	s.running.Add(1)
	defer s.running.Add(-1)
	time.Sleep(time.Duration(len(data)) * s.perByte)
	return s.Backend.Put(ctx, name, data, opt)
}

func TestAFarStoreGetsManyShortPacksAtOnce(t *testing.T) {
	f, block := newFixture(t), make([]byte, 1<<20)
	for perByte, want := range map[time.Duration]int64{100: shortPacksInMemory, 10: packsInMemory, 1000: packsInMemory} {
		synctest.Test(t, func(t *testing.T) {
			store := &pacedPuts{Backend: testutil.Memory(), perByte: perByte}
			f.Backend, f.Size = store, 16<<20
			p, most, places := f.NewPacker(t.Context()), int64(0), map[manifest.Place]bool{}
			for i := range 90 {
				places[check.Must(p.AddSealed(block[:len(block)/(1+i%2)], []Piece{{Size: 1}}))] = true
				check.Must(p.AddSealed(block, []Piece{{Size: 1}}))
				synctest.Wait()
				most = max(most, store.running.Load())
			}
			check.OK(p.Close())
			for id, o := range check.Must(f.List(t.Context())) {
				for _, row := range check.Must(f.ReadTable(t.Context(), id, o.Size)).Rows {
					delete(places, row.Place)
				}
			}
			if most != want || len(places) > 0 {
				t.Errorf("at %v a byte, %d packs were under way, and %d blocks are not where they were said to be", perByte, most, len(places))
			}
		})
	}
}
