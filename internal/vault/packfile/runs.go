package packfile

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Run is blocks that lie end to end in one pack, and so take one request.
type Run []manifest.Place

// Runs sorts distinct places and joins neighbours.
func Runs(places []manifest.Place) (runs []Run) {
	slices.SortFunc(places, func(a, b manifest.Place) int {
		return cmp.Or(bytes.Compare(a.Pack[:], b.Pack[:]), cmp.Compare(a.Offset, b.Offset))
	})
	start := 0
	for i, p := range places {
		if i+1 == len(places) || places[i+1].Pack != p.Pack || places[i+1].Offset != p.Offset+p.Length {
			runs, start = append(runs, places[start:i+1]), i+1
		}
	}
	return runs
}

// Size is the run's length in bytes.
func (r Run) Size() int {
	last := r[len(r)-1]
	return int(last.Offset + last.Length - r[0].Offset)
}

// ReadRun gives got each block of the run in turn, or the reason why it cannot.
// Each raw comes from bufpool.Get and is got's to keep.
func (s *Store) ReadRun(ctx context.Context, run Run, got func(place manifest.Place, raw []byte, err error)) {
	body, err := objectio.Open(ctx, s.Backend, s.Name(run[0].Pack), int64(run[0].Offset), int64(run.Size()))
	if err == nil {
		defer objectio.Close(body)
	}
	for _, place := range run {
		var raw []byte
		if err == nil {
			raw = bufpool.Get(int(place.Length))
			err = objectio.Fill(body, raw)
		}
		got(place, raw, err)
	}
}
