package objectservice

import (
	"sync"
	"time"
)

// expiring holds what a client has started and may come back to over a new connection.
// What it abandons is discarded.
type expiring[T any] struct {
	idle    time.Duration
	limit   int
	discard func(T)

	mu    sync.Mutex
	items map[string]*expiringItem[T]
}

type expiringItem[T any] struct {
	value T
	timer *time.Timer
	used  time.Time
}

// get returns the item for id. If there is none it keeps what create makes, unless create is nil.
func (e *expiring[T]) get(id string, create func() (T, error)) (value T, ok bool, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if item := e.items[id]; item != nil {
		item.timer.Reset(e.idle)
		item.used = time.Now()
		return item.value, true, nil
	}
	if create == nil {
		return value, false, nil
	}
	if len(e.items) >= e.limit {
		return value, false, errBusy
	}
	if value, err = create(); err != nil {
		return value, false, err
	}
	if e.items == nil {
		e.items = map[string]*expiringItem[T]{}
	}
	e.items[id] = &expiringItem[T]{value, time.AfterFunc(e.idle, func() { e.drop(id) }), time.Now()}
	return value, true, nil
}

// take removes an item without discarding it.
func (e *expiring[T]) take(id string) (value T, ok bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	item := e.items[id]
	if item == nil {
		return value, false
	}
	delete(e.items, id)
	item.timer.Stop()
	return item.value, true
}

func (e *expiring[T]) drop(id string) {
	if value, ok := e.take(id); ok {
		e.discard(value)
	}
}

// dropIdle discards what has not been used for so long.
func (e *expiring[T]) dropIdle(idle time.Duration) {
	var ids []string
	e.mu.Lock()
	for id, item := range e.items {
		if time.Since(item.used) >= idle {
			ids = append(ids, id)
		}
	}
	e.mu.Unlock()
	for _, id := range ids {
		e.drop(id)
	}
}
