package objectservice

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// Quota limits the space that one or more Servers fill. A nil Quota allows anything.
type Quota struct {
	limit int64
	all   backend.Backend

	mu       sync.Mutex
	reserved int64
	// used may be too high, never too low: replacing and deleting only mark it loose,
	// and it is counted afresh before anything is refused.
	used    int64
	loose   bool
	counted time.Time
}

// NewQuota allows limit bytes in all, whose listing must show every object that counts.
func NewQuota(limit int64, all backend.Backend) *Quota { return &Quota{limit: limit, all: all} }

// charge keeps empty objects from being free.
func charge(size int64) int64 { return max(size, 4096) }

// reserve sets room aside until settle says whether it may have been filled.
func (q *Quota) reserve(ctx context.Context, size int64) (settle func(filled bool), err error) {
	if q == nil {
		return func(bool) {}, nil
	}
	size = charge(size)
	q.mu.Lock()
	defer q.mu.Unlock()
	fits := func() bool { return size <= q.limit-q.used-q.reserved }
	// The age matters because the owner of the disk may delete files by hand.
	if q.counted.IsZero() || !fits() && (q.loose || time.Since(q.counted) > time.Minute) {
		if err := q.count(ctx); err != nil {
			return nil, err
		}
	}
	if !fits() {
		err := hint.Errorf(backend.ErrFull, "the quota of %s is full: %s is stored, %s is held for unfinished uploads, and %s more does not fit",
			humanize.IBytes(uint64(q.limit)), humanize.IBytes(uint64(q.used)), humanize.IBytes(uint64(q.reserved)), humanize.IBytes(uint64(size)))
		return nil, hint.With(err, "forget and prune old revisions, or ask the host for a larger quota")
	}
	q.reserved += size
	return func(filled bool) {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.reserved -= size
		if filled {
			q.used += size
			q.loose = true
		}
	}, nil
}

func (q *Quota) count(ctx context.Context) error {
	var used int64
	for object, err := range q.all.List(ctx, "") {
		if err != nil {
			return fmt.Errorf("counting what is stored against the quota: %w", err)
		}
		used += charge(object.Size)
	}
	q.used, q.loose, q.counted = used, false, time.Now()
	return nil
}

func (q *Quota) freed() {
	if q != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.loose = true
	}
}
