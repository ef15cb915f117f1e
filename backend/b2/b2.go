// Package b2 keeps a vault in Backblaze B2, through its native API.
//
// Every upload and every part carries its SHA-1, which the service checks. A backup needs
// no permission to delete.
package b2

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/httpclient"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// Config says where a vault is. Only Bucket is required.
type Config struct {
	Bucket, Prefix string
	// Endpoint replaces Backblaze's own address for authorization.
	Endpoint string
	// KeyID and Key are an application key. If KeyID is empty, they are taken from
	// B2_APPLICATION_KEY_ID and B2_APPLICATION_KEY.
	KeyID, Key string
	// CAFile names certificates in PEM form to trust beside the system's.
	CAFile string

	// testMode asks B2 to fail some uploads and expire some tokens.
	testMode bool
}

// ParseURL reads b2://bucket/prefix with the option endpoint=URL.
func ParseURL(u *url.URL) (Config, error) {
	name, prefix, query, err := bucket.ParseURL(u, "b2", "endpoint")
	return Config{Bucket: name, Prefix: prefix, Endpoint: query.Get("endpoint")}, err
}

type store struct {
	*httpclient.Transport
	retry  *retry.Retrier
	cfg    Config
	prefix bucket.Prefix
	// busyPause is the least wait after B2 says that it is busy: it asks for a second.
	busyPause time.Duration

	// session is replaced, never changed: blazer's own renewal is not safe beside other calls.
	sessionMu sync.Mutex
	session   *base.Bucket
	account   atomic.Pointer[string]

	urls pool[*base.URL]
}

const keyAdvice = "set B2_APPLICATION_KEY_ID and B2_APPLICATION_KEY to an application key for that bucket"

// Open authorizes with B2 and returns the backend for cfg.
func Open(ctx context.Context, cfg Config) (backend.Backend, error) {
	prefix, err := bucket.NewPrefix(cfg.Bucket, cfg.Prefix)
	if err != nil {
		return nil, err
	}
	if cfg.Endpoint, err = bucket.Endpoint(cmp.Or(cfg.Endpoint, base.APIBase)); err != nil {
		return nil, err
	}
	if cfg.KeyID == "" {
		// An environment file saved on Windows leaves a carriage return on each value.
		cfg.KeyID, cfg.Key = strings.TrimSpace(os.Getenv("B2_APPLICATION_KEY_ID")), strings.TrimSpace(os.Getenv("B2_APPLICATION_KEY"))
	}
	if cfg.KeyID == "" || cfg.Key == "" {
		return nil, hint.With(hint.Errorf(backend.ErrDenied, "no credentials for the B2 bucket %s", cfg.Bucket), keyAdvice)
	}
	opt := retry.OptionsOf(ctx)
	wire, err := httpclient.New(cfg.CAFile, opt.Stall)
	if err != nil {
		return nil, err
	}
	s := &store{Transport: wire, retry: retry.New(opt), cfg: cfg, prefix: prefix, busyPause: 10 * opt.FirstPause}
	err = s.retry.Do(ctx, func() error {
		_, err := s.authorized(ctx)
		return err
	})
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s.retry.Wrap(s), nil
}

// Flush has nothing to do: what B2 has acknowledged is durable.
func (s *store) Flush(context.Context) error { return nil }
