package server

import (
	"context"
	"io"
	"io/fs"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

const (
	smallParcel  = 1 << 20
	parcelMemory = 16 << 20
	// A client claims at once, so a parcel this old belongs to a put that was cancelled.
	parcelLife = 10 * time.Minute
)

// parcel is an upload that waits for the object service.
type parcel struct {
	open    func() (io.ReadCloser, error)
	discard func()
}

type ticket struct {
	client wire.ID
	name   string
}

// carried holds parcels from their upload on one connection to their claim on another.
type carried struct {
	memory *semaphore.Weighted

	mu      sync.Mutex
	waiting map[ticket]*waiting
}

type waiting struct {
	parcel
	stop func()
}

func newCarried() *carried {
	return &carried{memory: semaphore.NewWeighted(parcelMemory), waiting: map[ticket]*waiting{}}
}

// add keeps p until it is claimed or replaced, or ctx ends.
func (c *carried) add(ctx context.Context, client wire.ID, name string, p parcel) {
	t := ticket{client, name}
	ctx, cancel := context.WithTimeout(ctx, parcelLife)
	w := &waiting{parcel: p}
	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier := c.waiting[t]; earlier != nil {
		earlier.stop()
		earlier.discard()
	}
	c.waiting[t] = w
	stop := context.AfterFunc(ctx, func() {
		defer cancel()
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.waiting[t] == w {
			delete(c.waiting, t)
			w.discard()
		}
	})
	w.stop = func() {
		stop()
		cancel()
	}
}

// claim hands over a parcel, once. Closing it discards it.
func (c *carried) claim(client wire.ID, name string) (io.ReadCloser, error) {
	c.mu.Lock()
	w := c.waiting[ticket{client, name}]
	delete(c.waiting, ticket{client, name})
	c.mu.Unlock()
	if w == nil {
		return nil, fs.ErrNotExist
	}
	w.stop()
	body, err := w.open()
	if err != nil {
		w.discard()
		return nil, err
	}
	return claimed{body, sync.OnceFunc(w.discard)}, nil
}

type claimed struct {
	io.ReadCloser
	discard func()
}

func (c claimed) Close() error {
	defer c.discard()
	return c.ReadCloser.Close()
}
