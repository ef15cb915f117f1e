package faults

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"maps"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Op is one indivisible operation. A listing takes two, and a Delete one for each name.
type Op struct {
	Kind, Name string
}

// Changes reports whether others can see what the operation does.
func (op Op) Changes() bool {
	return op.Kind == "put" || op.Kind == "commit" || op.Kind == "delete" || op.Kind == "hide"
}

// Gate stands between a run and its stores. It calls do, now or later, or it does not.
type Gate func(op Op, do func() error) error

func open(_ Op, do func() error) error { return do() }

// Connect returns a backend whose operations pass through gate, which may be nil.
func (s *Store) Connect(gate Gate) backend.Backend {
	if gate == nil {
		gate = open
	}
	return &client{s, gate}
}

type client struct {
	*Store
	gate Gate
}

func (c *client) step(ctx context.Context, kind, name string, do func() error) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	return c.gate(Op{kind, name}, func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.now = c.now.Add(tick)
		return do()
	})
}

func (s *Store) checkRoom(name string, size int) error {
	if s.rules.Capacity > 0 && s.size()+int64(size) > s.rules.Capacity {
		return fmt.Errorf("%s: %w", name, backend.ErrFull)
	}
	return contract.CheckName(name)
}

func (s *Store) store(name string, data []byte, opt backend.PutOptions) {
	if old := s.objects[name]; old != nil && (s.rules.Lock > 0 || s.rules.NoDelete) {
		s.leftovers[old] = backend.Leftover{Object: old.as(name)}
	}
	s.change(name, s.newVersion(data), opt.Durable)
}

func (c *client) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	return c.step(ctx, "put", name, func() error {
		err := c.checkRoom(name, len(data))
		if err == nil {
			c.store(name, data, opt)
		}
		return err
	})
}

func (c *client) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	var data []byte
	err := c.step(ctx, "get", name, func() error {
		v := c.objects[name]
		if v == nil {
			return fmt.Errorf("%s: %w", name, fs.ErrNotExist)
		}
		data = v.data
		return nil
	})
	if err != nil {
		return nil, err
	}
	return section(data, offset, length), nil
}

// List has two pages, between which anything may happen. Chance gives each name its page.
func (c *client) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		var salt uint32
		for page := range uint32(2) {
			var objects []backend.Object
			err := c.step(ctx, "list", prefix, func() error {
				if page == 0 {
					salt = c.random.Uint32()
				}
				for name, v := range c.objects {
					if strings.HasPrefix(name, prefix) && crc32.ChecksumIEEE([]byte(name))*salt>>31 == page {
						objects = append(objects, v.as(name))
					}
				}
				return nil
			})
			if err != nil {
				yield(backend.Object{}, err)
				return
			}
			for _, object := range objects {
				if !yield(object, nil) {
					return
				}
			}
		}
	}
}

func (s *Store) checkRemovable(v *version) error {
	switch {
	case s.rules.NoDelete:
		return backend.ErrDenied
	case v != nil && s.now.Before(v.modified.Add(s.rules.Lock)):
		return backend.ErrLocked
	}
	return nil
}

// removeEach takes one operation for each name, and gathers the refusals.
func (c *client) removeEach(ctx context.Context, names []string, remove func(i int) error) error {
	c.mu.Lock()
	order := c.random.Perm(len(names))
	c.mu.Unlock()
	refused := map[string]error{}
	for _, i := range order {
		err := c.step(ctx, "delete", names[i], func() error { return remove(i) })
		if errors.Is(err, backend.ErrDenied) || errors.Is(err, backend.ErrLocked) {
			refused[names[i]] = err
		} else if err != nil {
			return err
		}
	}
	if len(refused) > 0 {
		return &backend.DeleteError{Failed: refused}
	}
	return nil
}

func (c *client) Delete(ctx context.Context, names ...string) error {
	return c.removeEach(ctx, names, func(i int) error {
		err := c.checkRemovable(c.objects[names[i]])
		if err == nil {
			maps.DeleteFunc(c.leftovers, func(_ *version, l backend.Leftover) bool { return l.Name == names[i] && !l.Unfinished })
			c.change(names[i], nil, false)
		}
		return err
	})
}

func (c *client) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	var all map[*version]backend.Leftover
	err := c.step(ctx, "sweep", prefix, func() error {
		all = maps.Clone(c.leftovers)
		return nil
	})
	if err != nil {
		return err
	}
	var names []string
	var versions []*version
	for v, l := range all {
		if strings.HasPrefix(l.Name, prefix) && drop(l) {
			names, versions = append(names, l.Name), append(versions, v)
		}
	}
	return c.removeEach(ctx, names, func(i int) error {
		err := c.checkRemovable(versions[i])
		if err == nil {
			delete(c.leftovers, versions[i])
		}
		return err
	})
}

func (c *client) Flush(ctx context.Context) error {
	return c.step(ctx, "flush", "", func() error {
		clear(c.durable)
		return nil
	})
}

func (c *client) Close() error { return nil }

const maxParts = 10_000

type upload struct {
	*client
	name string
	opt  backend.PutOptions
	// key stands for the upload among the leftovers.
	key   *version
	books *contract.Parts
	data  []byte
}

func (c *client) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	books, err := contract.NewParts(name, size, maxParts)
	if err != nil {
		return nil, err
	}
	u := &upload{client: c, name: name, opt: opt, books: books, data: make([]byte, size)}
	return u, c.step(ctx, "begin", name, func() error {
		err := c.checkRoom(name, 0)
		if u.key = c.newVersion(nil); err == nil {
			c.leftovers[u.key] = backend.Leftover{Object: u.key.as(name), Unfinished: true}
		}
		return err
	})
}

var errGone = errors.New("the upload is gone")

func (u *upload) PartSize() int64 { return u.books.PartSize() }

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	return u.step(ctx, "part", u.name, func() error {
		l, running := u.leftovers[u.key]
		if !running {
			return errGone
		}
		err := errors.Join(u.books.Expect(n, len(data)), u.checkRoom(u.name, len(data)))
		if err == nil {
			l.Size += int64(copy(u.data[int64(n)*u.PartSize():], data))
			u.leftovers[u.key] = l
			u.books.Record(n, "stored")
		}
		return err
	})
}

func (u *upload) Commit(ctx context.Context) error {
	return u.step(ctx, "commit", u.name, func() error {
		if _, running := u.leftovers[u.key]; !running {
			return errGone
		}
		if _, err := u.books.Receipts(); err != nil {
			return err
		}
		delete(u.leftovers, u.key)
		u.store(u.name, u.data, u.opt)
		return nil
	})
}

func (u *upload) Abort(ctx context.Context) error {
	return u.step(ctx, "abort", u.name, func() error {
		delete(u.leftovers, u.key)
		return nil
	})
}
