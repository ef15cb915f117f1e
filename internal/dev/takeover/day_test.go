package takeover_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/takeover"
)

func TestTheWholeDayOnB2(t *testing.T) {
	takeover.PlayAll(t, func(t *testing.T, name string) takeover.Stage {
		t.Parallel()
		server := b2server.Start(t, b2server.Options{Lockable: true})
		key := func(id, capabilities string) []string {
			server.AddKey(id, b2server.Key{Secret: id, Capabilities: strings.Split(capabilities, ","), OneBucket: true, NamePrefix: name + "/"})
			return []string{"B2_APPLICATION_KEY_ID=" + id, "B2_APPLICATION_KEY=" + id}
		}
		const locking = ",listBuckets,readBucketRetentions,readFileRetentions,writeFileRetentions"
		return takeover.Stage{
			Address: server.URL(name),
			Owner:   key("owner", "listFiles,readFiles,writeFiles,deleteFiles"+locking),
			Machine: key("machine", "listFiles,readFiles,writeFiles"+locking),
			Least:   key("least", "listFiles,readFiles,writeFiles"),
			Reader:  key("reader", "listFiles,readFiles"),
			Dial: func(credentials []string) backend.Backend {
				cfg := check.Must(b2.ParseURL(check.Must(url.Parse(server.URL(name)))))
				_, cfg.KeyID, _ = strings.Cut(credentials[0], "=")
				cfg.Key = cfg.KeyID
				b := check.Must(b2.Open(t.Context(), cfg))
				t.Cleanup(func() { check.OK(b.Close()) })
				return b
			},
		}
	})
}
