package doctor

import (
	"context"
	"errors"
	"fmt"
	"sort"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/backend"
)

// In the files layout, a name has one element for each of its path's, up to a limit, and a suffix.
const (
	elementLength, suffixLength = 25, 12
	mostElements                = 30
)

func (v *visit) longNames(ctx context.Context) error {
	fits := func(elements int) bool {
		// The scratch prefix stands for the first element.
		name := strings.Repeat(strings.Repeat("n", elementLength-1)+"/", elements-2) + strings.Repeat("n", 2*elementLength+suffixLength-len(v.scratch))
		// Some stores answer a long name as if they were busy.
		ctx, cancel := context.WithTimeout(ctx, patience/8)
		defer cancel()
		return v.put(ctx, name, v.noise(1)) == nil && v.expect(ctx, name, 0, -1, v.noise(1)) == nil
	}
	if fits(mostElements) {
		v.say("names", OK, "the longest name that Quire uses fits")
		return nil
	}
	const fewest = 2
	most := fewest - 1 + sort.Search(mostElements-fewest, func(i int) bool { return !fits(fewest + i) })
	if most < fewest {
		return errors.New("the store did not take even the shortest name of a file's object")
	}
	v.say("names", Note, "names of more than about %d bytes do not fit, so a file more than %d directories deep is stored under a shorter one",
		most*elementLength+suffixLength, most-2)
	return ctx.Err()
}

func rate(size int, since time.Time) float64 {
	return float64(size) / max(time.Since(since), time.Microsecond).Seconds()
}

func perSecond(rate float64) string { return humanize.IBytes(uint64(rate)) + "/s" }

func (v *visit) speed(ctx context.Context) error {
	size := 1 << 20
	if v.deletion != nil {
		size = 128 << 10 // It will have to stay.
	}
	data, start := v.noise(size), time.Now()
	if err := v.put(ctx, "speed", data); err != nil {
		return err
	}
	v.uploadRate, start = rate(size, start), time.Now()
	if err := v.expect(ctx, "speed", 0, -1, data); err != nil {
		return err
	}
	down, start := rate(size, start), time.Now()
	if err := v.expect(ctx, "speed", 0, 1, data[:1]); err != nil {
		return err
	}
	v.say("speed", OK, "a small read takes %v; one object of %s went up at %s and down at %s, and a backup sends many at once",
		time.Since(start).Round(100*time.Microsecond), humanize.IBytes(uint64(size)), perSecond(v.uploadRate), perSecond(down))
	return nil
}

func (v *visit) parts(ctx context.Context) error {
	const name, size = "parts", backend.MaxPut + sampleSize
	if v.uploadRate > 0 && size/v.uploadRate > patience.Seconds()/2 {
		v.say("parts", Note, "not tried: at this speed, sending %s would take too long", humanize.IBytes(size))
		return nil
	}
	data := v.noise(size)
	u, err := v.store.Begin(ctx, v.scratch+name, size, backend.PutOptions{})
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience/8)
		defer cancel()
		_ = u.Abort(ctx) // Clearing sweeps up what this leaves.
	}()
	// A backup sends parts in any order.
	start, cut := time.Now(), min(u.PartSize(), size)
	if err = u.Put(ctx, 1, data[cut:]); err == nil {
		err = u.Put(ctx, 0, data[:cut])
	}
	if err != nil {
		return fmt.Errorf("no object over %s can be stored: %w", humanize.IBytes(backend.MaxPut), err)
	}
	up := perSecond(rate(size, start))
	if v.deletion != nil {
		v.say("parts", OK, "the parts of a large object went up at %s; they were not joined, since it could not have been deleted", up)
		return nil
	}
	v.written = append(v.written, v.scratch+name)
	if err := u.Commit(ctx); err != nil {
		return err
	}
	up = perSecond(rate(size, start))
	if err := v.expect(ctx, name, cut-sampleSize, -1, data[cut-sampleSize:]); err != nil {
		return err
	}
	v.say("parts", OK, "an object of %s went up in parts, at %s", humanize.IBytes(size), up)
	return nil
}
