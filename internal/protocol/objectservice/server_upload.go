package objectservice

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// upload is an object on its way in parts.
type upload struct {
	name   string
	size   int64
	parts  backend.Upload
	settle func(filled bool)

	// state is shared by parts, and held alone to commit or abort.
	state sync.RWMutex
	ended bool

	mu      sync.Mutex
	writing nameLocks // by part
	sums    map[int]digest
}

func (u *upload) abort() {
	u.state.Lock()
	defer u.state.Unlock()
	if !u.ended {
		u.ended = true
		_ = u.parts.Abort(context.Background()) // what stays is swept later
		u.settle(false)
	}
}

func errNoUpload() error {
	return hint.With(errors.New("the server no longer has this upload: it was aborted, or the server has restarted"),
		"run the command again")
}

func (s *Server) begin(r request) error {
	id, name, opt := r.args.token("id"), r.args.name(), r.args.options()
	size := r.args.number("size", 1, maxParts*backend.MaxPut)
	if r.args.err != nil {
		return r.args.err
	}
	// By the time of the commit, this may be the second copy of an object that must not tear.
	opt.Durable = opt.Durable || s.opt.AppendOnly
	ctx := context.WithoutCancel(r.Context()) // the upload outlives this request
	u, begun, _ := s.uploads.get(id, nil)
	if !begun {
		settle, err := s.reserve(ctx, size)
		if err != nil {
			return err
		}
		parts, err := s.store.Begin(ctx, name, size, opt)
		if err != nil {
			settle(false)
			return err
		}
		fresh := &upload{name: name, size: size, parts: parts, settle: settle, sums: map[int]digest{}}
		if u, _, err = s.uploads.get(id, func() (*upload, error) { return fresh, nil }); u != fresh {
			fresh.abort()
		}
		if err != nil {
			return err
		}
	}
	_, err := fmt.Fprint(r.reply, u.parts.PartSize())
	return err
}

// abandonedAfter is longer than a client waits out an outage.
const abandonedAfter = 3 * time.Minute

// reserve takes back the room that a killed client's uploads hold before it refuses another.
func (s *Server) reserve(ctx context.Context, size int64) (settle func(filled bool), err error) {
	if settle, err = s.opt.Quota.reserve(ctx, size); !errors.Is(err, backend.ErrFull) {
		return settle, err
	}
	s.uploads.dropIdle(abandonedAfter)
	return s.opt.Quota.reserve(ctx, size)
}

func (s *Server) part(r request) error {
	id, n := r.args.token("id"), int(r.args.number("part", 0, maxParts-1))
	data, sum, release, err := s.bytes(r)
	if err != nil {
		return err
	}
	defer release()
	u, ok, _ := s.uploads.get(id, nil)
	if !ok {
		return errNoUpload()
	}
	u.state.RLock()
	defer u.state.RUnlock()
	if u.ended {
		return errNoUpload()
	}
	step := u.parts.PartSize()
	if want := min(step, u.size-int64(n)*step); want <= 0 || int64(len(data)) != want {
		return invalid("%s has no part %d of %d bytes", u.name, n, len(data))
	}
	// The digest on record must be that of the bytes in the store, whatever is sent twice.
	defer u.writing.lock(fmt.Sprint(n))()
	err = u.parts.Put(context.WithoutCancel(r.Context()), n, data)
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.sums[n] = sum; err != nil {
		delete(u.sums, n)
	}
	return err
}

func (s *Server) commit(r request) error {
	id, name, sum := r.args.token("id"), r.args.name(), r.args.digest()
	if r.args.err != nil {
		return r.args.err
	}
	u, ok, _ := s.uploads.get(id, nil)
	if !ok {
		return errNoUpload()
	}
	u.state.Lock()
	defer u.state.Unlock()
	step := u.parts.PartSize()
	switch want := (u.size + step - 1) / step; {
	case u.ended:
		return errNoUpload()
	case int64(len(u.sums)) != want:
		return invalid("cannot commit %s: it has %d of its %d parts", u.name, len(u.sums), want)
	case name != u.name || sum != digestOfParts(u.sums):
		return invalid("cannot commit %s: the name or the SHA-256 is not that of the upload", name)
	}
	ctx := context.WithoutCancel(r.Context())
	defer s.names.lock(name)()
	if _, err := s.mayWrite(ctx, name, fingerprint{u.size, step, sum}); err != nil {
		return err
	}
	if err := u.parts.Commit(ctx); err != nil {
		return err
	}
	u.ended = true
	u.settle(true)
	s.uploads.take(id)
	return nil
}

func (s *Server) abort(r request) error {
	s.uploads.drop(r.args.token("id"))
	return r.args.err
}
