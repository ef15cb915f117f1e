package objectservice

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/quire-backup/quire/backend"
)

// bytes returns the checked bytes of a put or a part, however they travelled.
func (s *Server) bytes(r request) (data []byte, sum digest, release func(), err error) {
	size, sum := r.args.number("size", 0, maxBytes), r.args.digest()
	switch {
	case r.args.err != nil:
		err = r.args.err
	case r.args.Has("spool"):
		data, release, err = s.unspool(r.Context(), r.args.Get("spool"), size)
	case r.args.Has("ticket"):
		data, release, err = s.claim(r.Context(), r.args.Get("ticket"), size)
	default:
		data, release, err = s.opt.Buffers.receive(r.Context(), r.Body, size)
	}
	if err == nil && sha256.Sum256(data) != sum {
		release()
		err = fmt.Errorf("%w: they do not match their SHA-256", errResend)
	}
	return data, sum, release, err
}

func (s *Server) unspool(ctx context.Context, id string, size int64) ([]byte, func(), error) {
	spool, ok := s.spools.take(id)
	if !ok {
		return nil, nil, fmt.Errorf("%w: the server no longer has their slices", errResend)
	}
	defer spool.discard()
	return s.opt.Buffers.load(ctx, spool.file, size)
}

func (s *Server) claim(ctx context.Context, ticket string, size int64) ([]byte, func(), error) {
	if s.opt.Claim == nil {
		return nil, nil, invalid("this server takes no tickets")
	}
	carried, err := s.opt.Claim(ctx, ticket)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: the server does not have them", errResend)
	}
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = carried.Close() }()
	return s.opt.Buffers.load(ctx, carried, size)
}

func (s *Server) slice(r request) error {
	id, size := r.args.token("spool"), r.args.number("size", 1, maxBytes)
	offset := r.args.number("offset", 0, size-1)
	if r.args.err != nil {
		return r.args.err
	}
	spool, _, err := s.spools.get(id, func() (*spool, error) { return s.opt.Buffers.newSpool(size) })
	if err != nil {
		return err
	}
	if r.ContentLength < 1 || r.ContentLength > spool.size-offset {
		return invalid("a slice must state its length, and lie within its spool")
	}
	return spool.write(r.Body, offset, r.ContentLength)
}

func (s *Server) put(r request) error {
	ctx, name, opt := r.Context(), r.args.name(), r.args.options()
	data, sum, release, err := s.bytes(r)
	if err != nil {
		return err
	}
	defer release()
	// Making room may wait for a commit, which may wait for this name.
	settle, noRoom := s.reserve(ctx, int64(len(data)))
	filled := false
	if noRoom == nil {
		defer func() { settle(filled) }()
	}
	defer s.names.lock(name)()
	switch again, err := s.mayWrite(ctx, name, fingerprint{size: int64(len(data)), sum: sum}); {
	case err != nil:
		return err
	case again:
		// The first copy may not have been flushed, and the second must not tear it.
		opt.Durable = true
	case noRoom != nil:
		return noRoom
	default:
		filled = true
	}
	return s.store.Put(ctx, name, data, opt)
}

// fingerprint identifies an object's bytes. A partSize of 0 means that they came in one put.
type fingerprint struct {
	size, partSize int64
	sum            digest
}

// mayWrite applies the append-only rule, and reports whether it found the same bytes there.
func (s *Server) mayWrite(ctx context.Context, name string, want fingerprint) (again bool, err error) {
	if !s.opt.AppendOnly {
		return false, nil
	}
	same, err := s.matches(ctx, name, want)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err == nil && !same:
		err = fmt.Errorf("cannot replace %s: %w", name, s.refusal())
	}
	return same, err
}

func (s *Server) matches(ctx context.Context, name string, want fingerprint) (bool, error) {
	body, err := s.store.Get(ctx, name, 0, want.size+1)
	if err != nil {
		return false, err
	}
	defer func() { _ = body.Close() }()
	step := want.partSize
	if step == 0 {
		step = want.size + 1
	}
	got, parts := fingerprint{partSize: want.partSize}, map[int]digest{}
	for n := step; n == step; got.size += n {
		h := sha256.New()
		if n, err = io.Copy(h, io.LimitReader(body, step)); err != nil {
			return false, err
		}
		if n > 0 || len(parts) == 0 {
			parts[len(parts)] = digest(h.Sum(nil))
		}
	}
	if got.sum = parts[0]; want.partSize > 0 {
		got.sum = digestOfParts(parts)
	}
	return got == want, nil
}

// secure makes safe an object that was stored in an earlier epoch and never flushed.
// Reading it back proves little, as it may be in memory only, so it is written again.
func (s *Server) secure(r request) error {
	ctx, name := r.Context(), r.args.name()
	want := fingerprint{r.args.number("size", 0, maxParts*backend.MaxPut), r.args.number("part_size", 0, maxBytes), r.args.digest()}
	if want.partSize > 0 && want.partSize < backend.MaxPut {
		r.args.note(invalid("part_size is too small"))
	}
	if r.args.err != nil {
		return r.args.err
	}
	defer s.names.lock(name)()
	same, err := s.matches(ctx, name, want)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !same {
		return fmt.Errorf("%s was lost or damaged when the server restarted or its disk failed", name)
	}
	return s.rewrite(ctx, name, want.size, r.args.options())
}

func (s *Server) rewrite(ctx context.Context, name string, size int64, opt backend.PutOptions) error {
	opt.Durable = true
	piece := func(offset, length int64, store func([]byte) error) error {
		body, err := s.store.Get(ctx, name, offset, length)
		if err != nil {
			return err
		}
		defer func() { _ = body.Close() }()
		data, release, err := s.opt.Buffers.load(ctx, body, length)
		if err != nil {
			return err
		}
		defer release()
		return store(data)
	}
	if size <= backend.MaxPut {
		return piece(0, size, func(data []byte) error { return s.store.Put(ctx, name, data, opt) })
	}
	parts, err := s.store.Begin(ctx, name, size, opt)
	if err != nil {
		return err
	}
	defer func() { _ = parts.Abort(context.WithoutCancel(ctx)) }() // what stays is swept later
	for n, step := 0, parts.PartSize(); int64(n)*step < size; n++ {
		offset := int64(n) * step
		if err := piece(offset, min(step, size-offset), func(data []byte) error { return parts.Put(ctx, n, data) }); err != nil {
			return err
		}
	}
	return parts.Commit(ctx)
}
