package b2_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/b2server"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
)

func openURL(ctx context.Context, u *url.URL) (backend.Backend, error) {
	cfg, err := b2.ParseURL(u)
	if err != nil {
		return nil, err
	}
	return b2.Open(ctx, cfg)
}

func config(endpoint string) b2.Config {
	return b2.Config{Bucket: b2server.Bucket, Prefix: "my vaults/" + rand.Text(), Endpoint: endpoint, KeyID: b2server.MasterKeyID, Key: b2server.MasterKey}
}

func open(t *testing.T, cfg b2.Config) backend.Backend {
	b, err := b2.Open(c.Hasty(t), cfg)
	c.Must(t, err)
	t.Cleanup(func() { c.Must(t, b.Close()) })
	return b
}

// restricted makes a key for one bucket and prefix that may not list buckets.
func restricted(server *b2server.Server, capabilities string) b2.Config {
	cfg := config(server.Endpoint)
	cfg.KeyID, cfg.Key = rand.Text(), rand.Text()
	server.AddKey(cfg.KeyID, b2server.Key{Secret: cfg.Key, Capabilities: strings.Fields(capabilities), OneBucket: true, NamePrefix: cfg.Prefix + "/"})
	return cfg
}

func TestConformanceWithRestrictedKeys(t *testing.T) {
	server := b2server.Start(t, b2server.Options{PageSize: 2})
	c.Run(t, func(t *testing.T) backend.Backend {
		return open(t, restricted(server, "listFiles readFiles writeFiles deleteFiles"))
	})
}

func TestConformanceUnderFaults(t *testing.T) {
	server := b2server.Start(t, b2server.Options{PageSize: 7})
	proxy := faultproxy.Start(t, server.Endpoint, faultproxy.Options{Rate: 0.2, Seed: 1, StallFor: 1e6})
	c.Run(t, func(t *testing.T) backend.Backend { return open(t, config(proxy.Endpoint)) })
	t.Log(proxy.Injected())
}

func TestEachFaultAtEachOperation(t *testing.T) {
	c.EachFault(t, b2server.Start(t, b2server.Options{}).Endpoint, 172, func(ctx context.Context, endpoint string) (backend.Backend, error) {
		return b2.Open(ctx, config(endpoint))
	})
}

func TestCommitSurvivesALostReplyAndANewDay(t *testing.T) {
	server := b2server.Start(t, b2server.Options{})
	proxy := faultproxy.Start(t, server.Endpoint, faultproxy.Options{})
	b := open(t, config(proxy.Endpoint))
	c.Must(t, c.Put(t, b, "small"))
	c.CommitAfter(t, b, func() { proxy.Next(faultproxy.LostReply) })
	c.CommitAfter(t, b, server.ExpireTokens)
	proxy.Next(faultproxy.LostReply)
	c.Must(t, errors.Join(c.Put(t, b, "small", "small"), b.Delete(t.Context(), "large", "small")))
	if server.Stored() != 0 || proxy.Injected()[faultproxy.LostReply] != 2 {
		t.Errorf("%d bytes are left after %v", server.Stored(), proxy.Injected())
	}
}

func TestAddressAndRequestCosts(t *testing.T) {
	server := b2server.Start(t, b2server.Options{})
	t.Setenv("B2_APPLICATION_KEY_ID", b2server.MasterKeyID+"\r")
	t.Setenv("B2_APPLICATION_KEY", b2server.MasterKey+"\r")
	u, err := url.Parse(server.URL("vault/"))
	c.Must(t, err)
	b, err := openURL(t.Context(), u)
	c.Must(t, err)
	defer b.Close()
	c.Must(t, c.Put(t, b, "a", "b", "c"))
	// Authorize, find the bucket, get one upload URL, and upload three times.
	if counter, _ := backend.As[backend.RequestCounter](b); counter.Requests() != 6 {
		t.Errorf("%d requests; want 6", counter.Requests())
	}
}

func TestUndeletable(t *testing.T) {
	c.Undeletable(t, open(t, restricted(b2server.Start(t, b2server.Options{}), "listFiles readFiles writeFiles")), backend.ErrDenied)
	c.Undeletable(t, open(t, config(b2server.Start(t, b2server.Options{ObjectLock: true}).Endpoint)), backend.ErrLocked)
}

func TestSweepPagesThroughUnfinishedFilesOfItsOwnVaultOnly(t *testing.T) {
	server := b2server.Start(t, b2server.Options{PageSize: 1})
	ours, theirs := open(t, config(server.Endpoint)), open(t, config(server.Endpoint))
	for _, name := range []string{"a", "b", "b"} {
		for _, b := range []backend.Backend{ours, theirs} {
			u, err := b.Begin(t.Context(), name, backend.MaxPut+1, backend.PutOptions{})
			c.Must(t, err)
			c.Must(t, u.Put(t.Context(), 1, []byte{1}))
		}
	}
	c.Must(t, ours.Sweep(t.Context(), "", func(backend.Leftover) bool { return true }))
	if server.Stored() != 3 {
		t.Errorf("%d bytes are left; want the other vault's 3", server.Stored())
	}
}

func TestHiddenObjectsStayHidden(t *testing.T) {
	server := b2server.Start(t, b2server.Options{PageSize: 1})
	cfg := config(server.Endpoint)
	c.Hidden(t, open(t, cfg), func(name string) error { return server.Hide(cfg.Prefix + "/" + name) })
}

func TestRefusals(t *testing.T) {
	server := b2server.Start(t, b2server.Options{StorageCap: 3})
	key := restricted(server, "writeFiles")
	for _, test := range []struct {
		cfg    b2.Config
		change func(*b2.Config)
		want   error
	}{
		{config(server.Endpoint), func(cfg *b2.Config) { cfg.Key = "wrong-secret" }, backend.ErrDenied},
		{config(server.Endpoint), func(cfg *b2.Config) { cfg.KeyID = "unknown" }, backend.ErrDenied},
		{config(server.Endpoint), func(cfg *b2.Config) { cfg.Bucket = "other" }, backend.ErrNoBucket},
		{key, func(cfg *b2.Config) { cfg.Bucket = "other" }, backend.ErrDenied},
		{key, func(cfg *b2.Config) { cfg.Prefix = "elsewhere" }, backend.ErrDenied},
	} {
		test.change(&test.cfg)
		_, err := b2.Open(t.Context(), test.cfg)
		if c.WantKind(t, err, test.want); strings.Contains(fmt.Sprint(err), test.cfg.Key) {
			t.Errorf("the key is in %q", err)
		}
	}
	b := open(t, key)
	c.WantKind(t, c.Put(t, b, "four"), backend.ErrFull)
	_, err := c.Read(t, b, "absent", 0, -1)
	c.WantKind(t, err, backend.ErrDenied)
	c.WantKind(t, b.Sweep(t.Context(), "", nil), backend.ErrDenied)
}
