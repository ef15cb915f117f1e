package packfile

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// NearBytes is the gap between two blocks that is cheaper to read through than to spend a
// request on: at 10 MB/s it takes 26 ms.
const NearBytes = 256 << 10

// Run is blocks that lie near each other in one pack, and so take one request.
type Run []manifest.Place

// Runs sorts distinct places and joins those with at most gap bytes between them.
func Runs(places []manifest.Place, gap uint32) (runs []Run) {
	slices.SortFunc(places, func(a, b manifest.Place) int {
		return cmp.Or(bytes.Compare(a.Pack[:], b.Pack[:]), cmp.Compare(a.Offset, b.Offset))
	})
	start := 0
	for i, p := range places {
		// Places that overlap, which no sound index has, make a difference that wraps round.
		if i+1 == len(places) || places[i+1].Pack != p.Pack || places[i+1].Offset-(p.Offset+p.Length) > gap {
			runs, start = append(runs, places[start:i+1]), i+1
		}
	}
	return runs
}

// Split cuts runs between blocks, into ones of about size bytes.
func Split(runs []Run, size int) (short []Run) {
	for _, run := range runs {
		for len(run) > 0 {
			n := 1
			for n < len(run) && run[:n+1].Size() <= size {
				n++
			}
			short, run = append(short, run[:n]), run[n:]
		}
	}
	return short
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
	at := run[0].Offset
	for i, place := range run {
		var raw []byte
		if err == nil && place.Offset > at {
			if _, gapErr := io.CopyN(io.Discard, body, int64(place.Offset-at)); gapErr != nil {
				s.ReadRun(ctx, run[i:], got) // A bad sector that nothing needs must cost nothing.
				return
			}
		}
		if at = place.Offset + place.Length; err == nil {
			raw = bufpool.Get(int(place.Length))
			err = objectio.Fill(body, raw)
		}
		got(place, raw, err)
	}
}
