package objectservice

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/sync/semaphore"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Carrier delivers the bytes of a put or a part by a way of its own, and returns the ticket
// by which the server's Claim finds them. It is called concurrently, and again on a retry.
type Carrier func(ctx context.Context, data []byte) (ticket string, err error)

// ClientOptions adjusts a Client. The zero value is right for most.
type ClientOptions struct {
	// URL is what "/v1/..." is appended to. The default is "http://objects".
	URL string
	// Patience is how long a call keeps trying once the connection has failed.
	// The default is two minutes.
	Patience time.Duration
	// Carrier replaces request bodies and slices as the way that bytes reach the server.
	Carrier Carrier
}

// Client is a backend.Backend that is kept by a Server. It retries, and resumes
// uploads, reads and listings, so it needs no retrying wrapper.
type Client struct {
	transport http.RoundTripper
	opt       ClientOptions
	requests  atomic.Int64
	failing   atomic.Pointer[outage]

	pacer   *pacer
	small   *semaphore.Weighted // bytes of small objects in flight
	spooled *semaphore.Weighted // objects that are part sent

	mu        sync.Mutex
	unflushed map[string]*written
}

// NewClient talks through transport, and closes it with itself if it is an io.Closer.
func NewClient(transport http.RoundTripper, opt ClientOptions) *Client {
	opt.URL = cmp.Or(opt.URL, "http://objects")
	opt.Patience = cmp.Or(opt.Patience, 2*time.Minute)
	return &Client{
		transport: transport, opt: opt, pacer: newPacer(),
		small: semaphore.NewWeighted(smallInFlight), spooled: semaphore.NewWeighted(mostSlices),
		unflushed: map[string]*written{},
	}
}

// Requests implements backend.RequestCounter.
func (c *Client) Requests() int64 { return c.requests.Load() }

// Close implements backend.Backend.
func (c *Client) Close() error {
	if closer, ok := c.transport.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

// call is one request.
type call struct {
	method, path string
	query        url.Values
	body         []byte
}

// open sends a request once, and returns a reply whose status is 200.
func (c *Client) open(ctx context.Context, call call) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, call.method, c.opt.URL+"/v1/"+call.path+"?"+call.query.Encode(), nil)
	if err != nil {
		return nil, err
	}
	if len(call.body) > 0 {
		body := &loan{data: bytes.NewReader(call.body)}
		defer body.end()
		req.Body, req.ContentLength = io.NopCloser(body), int64(len(call.body))
	}
	req.Header.Set("Accept-Encoding", "identity")
	c.requests.Add(1)
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		return nil, transportError(err)
	}
	c.failing.Store(nil)
	if resp.StatusCode != http.StatusOK {
		defer func() { _ = resp.Body.Close() }()
		return nil, ReadError(resp)
	}
	return resp, nil
}

// loan keeps a transport from reading the caller's bytes once RoundTrip has returned.
type loan struct {
	mu   sync.Mutex
	data *bytes.Reader
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.data.Read(p)
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.data.Reset(nil)
}

// answer is a short reply.
type answer struct{ epoch, text string }

func (c *Client) once(ctx context.Context, call call) (answer, error) {
	resp, err := c.open(ctx, call)
	if err != nil {
		return answer{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(io.LimitReader(resp.Body, 100))
	if err != nil {
		return answer{}, broken{err}
	}
	epoch := resp.Header.Get(epochHeader)
	if epoch == "" {
		return answer{}, parseError(nil, resp.Status)
	}
	return answer{epoch, string(text)}, nil
}

func (c *Client) do(ctx context.Context, call call) (a answer, err error) {
	err = c.retry(ctx, func() error {
		a, err = c.once(ctx, call)
		return err
	})
	return a, err
}

func transient(err error) bool {
	_, ok := errors.AsType[broken](err)
	return ok || errors.Is(err, errBusy)
}

// outage is a run of failures with no answer between them.
type outage struct{ first, last time.Time }

// failed records a failure, and returns how long its outage has lasted.
func (c *Client) failed() time.Duration {
	now := outage{time.Now(), time.Now()}
	if before := c.failing.Load(); before != nil && time.Since(before.last) < c.opt.Patience/2 {
		now.first = before.first
	}
	c.failing.Store(&now)
	return now.last.Sub(now.first)
}

// retry repeats try until it succeeds, fails for good, or has failed for too long. Calls
// share an outage, so that those which were queued behind it do not each wait it out.
func (c *Client) retry(ctx context.Context, try func() error) error {
	pause := backoff.ExponentialBackOff{
		InitialInterval: 50 * time.Millisecond, RandomizationFactor: 0.3, Multiplier: 2, MaxInterval: 3 * time.Second,
	}
	var since time.Time
	for {
		err := ctx.Err()
		if err == nil {
			err = try()
		}
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if !transient(err) {
			return err
		}
		if since.IsZero() {
			since = time.Now()
		}
		if max(time.Since(since), c.failed()) >= c.opt.Patience {
			return fmt.Errorf("gave up after %v: %w", c.opt.Patience, err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause.NextBackOff()):
		}
	}
}

// Delete implements backend.Backend.
func (c *Client) Delete(ctx context.Context, names ...string) error {
	rows := make([]string, len(names))
	for i, name := range names {
		if err := contract.CheckName(name); err != nil {
			return err
		}
		rows[i] = name + "\n"
	}
	err := c.remove(ctx, "delete", nil, rows)
	partial, ok := errors.AsType[*backend.DeleteError](err)
	if err == nil || ok {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, name := range names {
			if !ok || partial.Failed[name] == nil {
				delete(c.unflushed, name)
			}
		}
	}
	return err
}

// Sweep implements backend.Backend.
func (c *Client) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	var rows []string
	err := c.rows(ctx, "leftovers", prefix, func(l backend.Leftover) bool {
		if drop(l) {
			rows = append(rows, formatRow(l))
		}
		return true
	})
	if err != nil {
		return err
	}
	return c.remove(ctx, "sweep", url.Values{"prefix": {prefix}}, rows)
}

// remove sends rows in batches, and gathers the refusals.
func (c *Client) remove(ctx context.Context, path string, query url.Values, rows []string) error {
	failed := map[string]error{}
	for batch := range slices.Chunk(rows, batchRows) {
		_, err := c.do(ctx, call{http.MethodPost, path, query, []byte(strings.Join(batch, ""))})
		if partial, ok := errors.AsType[*backend.DeleteError](err); ok {
			maps.Copy(failed, partial.Failed)
		} else if err != nil {
			return err
		}
	}
	if len(failed) > 0 {
		return &backend.DeleteError{Failed: failed}
	}
	return nil
}
