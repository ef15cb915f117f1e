package objectservice

import (
	"context"
	"maps"
	"net/http"
	"net/url"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// written is an object that the server has taken but not yet promised to keep.
type written struct {
	fingerprint
	epoch string
	opt   backend.PutOptions
}

func (c *Client) wrote(name string, w *written) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unflushed[name] = w; w.opt.Durable {
		delete(c.unflushed, name)
	}
}

// Flush implements backend.Backend. If the server has restarted, it checks and secures
// each object since the last Flush, and keeps failing for as long as one is lost.
func (c *Client) Flush(ctx context.Context) error {
	c.mu.Lock()
	pending := maps.Clone(c.unflushed)
	c.mu.Unlock()
	flushed, err := c.do(ctx, call{method: http.MethodPost, path: "flush"})
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(32)
	for name, w := range pending {
		if w.epoch == flushed.epoch {
			c.safe(name, w)
			continue
		}
		group.Go(func() error {
			if _, err := c.secure(ctx, name, w); err != nil {
				return hint.With(err, "run the command again")
			}
			c.safe(name, w)
			return nil
		})
	}
	return group.Wait()
}

func (c *Client) safe(name string, w *written) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unflushed[name] == w {
		delete(c.unflushed, name)
	}
}

func (c *Client) secure(ctx context.Context, name string, w *written) (answer, error) {
	query := url.Values{"name": {name}, "size": decimal(w.size), "part_size": decimal(w.partSize), "sha256": {w.sum.String()}}
	return c.do(ctx, call{method: http.MethodPost, path: "secure", query: withOptions(query, w.opt)})
}
