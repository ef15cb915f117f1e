package objectservice

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

const (
	// Objects up to smallObject do not queue for a slice's turn.
	smallObject   = 256 << 10
	smallInFlight = 8 << 20
	// sendAttempts bounds how often the server may say that bytes arrived wrong.
	sendAttempts = 3
)

// Put implements backend.Backend.
func (c *Client) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	if err := contract.CheckName(name); err != nil {
		return err
	}
	sum, a, err := c.send(ctx, "object", withOptions(url.Values{"name": {name}}, opt), data)
	if err == nil {
		c.wrote(name, &written{fingerprint{size: int64(len(data)), sum: sum}, a.epoch, opt})
	}
	return err
}

// send makes a request that comes with the bytes of a put or a part.
func (c *Client) send(ctx context.Context, path string, query url.Values, data []byte) (sum digest, a answer, err error) {
	if len(data) > maxBytes {
		return sum, a, invalid("%d bytes are too many for one put: the limit is %d", len(data), maxBytes)
	}
	sum = sha256.Sum256(data)
	query["size"], query["sha256"] = decimal(int64(len(data))), []string{sum.String()}
	for range sendAttempts {
		request := call{http.MethodPut, path, maps.Clone(query), data}
		switch {
		case c.opt.Carrier != nil:
			a, err = c.sendCarried(ctx, request)
		case len(data) <= smallObject:
			a, err = c.sendSmall(ctx, request)
		default:
			a, err = c.sendSliced(ctx, request)
		}
		if !errors.Is(err, errResend) {
			break
		}
	}
	return sum, a, err
}

func (c *Client) sendCarried(ctx context.Context, request call) (a answer, err error) {
	data := request.body
	request.body = nil
	err = c.retry(ctx, func() error {
		ticket, err := c.opt.Carrier(ctx, data)
		if err != nil {
			return transportError(err)
		}
		request.query.Set("ticket", ticket)
		a, err = c.once(ctx, request)
		return err
	})
	return a, err
}

func (c *Client) sendSmall(ctx context.Context, request call) (answer, error) {
	if err := c.small.Acquire(ctx, int64(len(request.body))); err != nil {
		return answer{}, err
	}
	defer c.small.Release(int64(len(request.body)))
	return c.do(ctx, request)
}

// sendSliced sends the bytes with the request if they make one slice, and ahead of it otherwise.
func (c *Client) sendSliced(ctx context.Context, request call) (answer, error) {
	if err := c.spooled.Acquire(ctx, 1); err != nil {
		return answer{}, err
	}
	defer c.spooled.Release(1)
	data, spool := request.body, rand.Text()
	group, groupCtx := errgroup.WithContext(ctx)
	for offset := 0; offset < len(data); {
		size, err := c.pacer.start(groupCtx)
		if err != nil {
			return answer{}, errors.Join(group.Wait(), ctx.Err())
		}
		if offset == 0 && size >= len(data) {
			defer func() { _ = group.Wait() }() // releases its context
			return c.sendSlice(ctx, request)
		}
		slice := data[offset:min(offset+size, len(data))]
		query := url.Values{"spool": {spool}, "size": decimal(int64(len(data))), "offset": decimal(int64(offset))}
		group.Go(func() error {
			_, err := c.sendSlice(groupCtx, call{http.MethodPut, "slice", query, slice})
			return err
		})
		offset += len(slice)
	}
	if err := group.Wait(); err != nil {
		return answer{}, err
	}
	request.body = nil
	request.query.Set("spool", spool)
	return c.do(ctx, request)
}

// sendSlice uses up a turn that the pacer gave. Time lost to retries counts as slowness.
func (c *Client) sendSlice(ctx context.Context, request call) (answer, error) {
	began := time.Now()
	a, err := c.do(ctx, request)
	c.pacer.finish(len(request.body), time.Since(began), err == nil)
	return a, err
}

// Begin implements backend.Backend.
func (c *Client) Begin(ctx context.Context, name string, size int64, opt backend.PutOptions) (backend.Upload, error) {
	if err := contract.CheckName(name); err != nil {
		return nil, err
	}
	u := &clientUpload{client: c, id: rand.Text(), name: name, size: size, opt: opt, sums: map[int]digest{}}
	query := withOptions(url.Values{"id": {u.id}, "name": {name}, "size": decimal(size)}, opt)
	a, err := c.do(ctx, call{method: http.MethodPost, path: "upload", query: query})
	if err != nil {
		return nil, err
	}
	if u.partSize, err = strconv.ParseInt(a.text, 10, 64); err != nil || u.partSize < backend.MaxPut || u.partSize > maxBytes {
		return nil, errors.Join(fmt.Errorf("the server asks for parts of %q bytes, which cannot be sent", a.text), u.Abort(ctx))
	}
	return u, nil
}

type clientUpload struct {
	client         *Client
	id, name       string
	size, partSize int64
	opt            backend.PutOptions

	mu        sync.Mutex
	sums      map[int]digest
	committed bool
}

func (u *clientUpload) PartSize() int64 { return u.partSize }

func (u *clientUpload) Put(ctx context.Context, n int, data []byte) error {
	sum, _, err := u.client.send(ctx, "part", url.Values{"id": {u.id}, "part": decimal(int64(n))}, data)
	if err == nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.sums[n] = sum
	}
	return err
}

func (u *clientUpload) Commit(ctx context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	w := &written{fingerprint: fingerprint{u.size, u.partSize, digestOfParts(u.sums)}, opt: u.opt}
	request := call{method: http.MethodPost, path: "commit", query: url.Values{"id": {u.id}, "name": {u.name}, "sha256": {w.sum.String()}}}
	var a answer
	attempts := 0
	err := u.client.retry(ctx, func() (err error) {
		attempts++
		a, err = u.client.once(ctx, request)
		return err
	})
	if err != nil && attempts > 1 && !transient(err) {
		// An earlier attempt may have gone through, and only its reply been lost.
		if secured, secureErr := u.client.secure(ctx, u.name, w); secureErr == nil {
			a, err = secured, nil
		}
	}
	if err == nil {
		w.epoch, u.committed = a.epoch, true
		u.client.wrote(u.name, w)
	}
	return err
}

// Abort tries once and briefly: it often follows an outage, and the server discards
// an abandoned upload by itself.
func (u *clientUpload) Abort(ctx context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.committed {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	_, err := u.client.once(ctx, call{method: http.MethodDelete, path: "upload", query: url.Values{"id": {u.id}}})
	return err
}
