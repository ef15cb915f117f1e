package reliability_test

import (
	"context"
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/backend/s3"
	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/dev/s3server"
	quire "github.com/quire-backup/quire/sync"
)

// cloud is a server whose bucket keeps versions.
type cloud struct {
	endpoint string
	open     func(ctx context.Context, endpoint, prefix string) (backend.Backend, error)
	// billed is the size of every version in the bucket, by the server's own account.
	billed func() int64
	// hide deletes an object as a tool does that knows nothing of versions.
	hide func(key string) error
}

func startS3(t *testing.T, locked bool) cloud {
	server := s3server.Start(t, s3server.Options{Versioning: true, ObjectLock: locked})
	bucket := aws.String(s3server.Bucket)
	return cloud{
		endpoint: server.Endpoint,
		open: func(ctx context.Context, endpoint, prefix string) (backend.Backend, error) {
			return s3.Open(ctx, s3.Config{
				Bucket: s3server.Bucket, Prefix: prefix, Endpoint: endpoint, Region: s3server.Region,
				AccessKeyID: server.AccessKey, SecretAccessKey: server.SecretKey,
			})
		},
		billed: func() (size int64) {
			for pages := sdk.NewListObjectVersionsPaginator(server.Client, &sdk.ListObjectVersionsInput{Bucket: bucket}); pages.HasMorePages(); {
				for _, version := range check.Must(pages.NextPage(t.Context())).Versions {
					size += *version.Size
				}
			}
			return size
		},
		hide: func(key string) error {
			return errorOf(server.Client.DeleteObject(t.Context(), &sdk.DeleteObjectInput{Bucket: bucket, Key: &key}))
		},
	}
}

func startB2(t *testing.T, locked bool) cloud {
	return b2Cloud(b2server.Start(t, b2server.Options{PageSize: 7, ObjectLock: locked}))
}

func b2Cloud(server *b2server.Server) cloud {
	return cloud{
		endpoint: server.Endpoint, billed: server.Stored, hide: server.Hide,
		open: func(ctx context.Context, endpoint, prefix string) (backend.Backend, error) {
			return b2.Open(ctx, b2.Config{Bucket: b2server.Bucket, Prefix: prefix, Endpoint: endpoint, KeyID: b2server.MasterKeyID, Key: b2server.MasterKey})
		},
	}
}

func eachCloud(t *testing.T, locked bool, test func(t *testing.T, layout string, c cloud)) {
	eachLayout(t, func(t *testing.T, layout string) {
		for name, start := range map[string]func(*testing.T, bool) cloud{"S3": startS3, "B2": startB2} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, layout, start(t, locked))
			})
		}
	})
}

func (c cloud) newWorld(t *testing.T, layout, endpoint, prefix string) *world {
	w := newWorld(t, layout)
	b, err := c.open(conformance.Hasty(t), endpoint, prefix)
	w.must("opening the bucket", err)
	t.Cleanup(func() { check.OK(b.Close()) })
	w.remote = b
	return w
}

// listed returns the size of each of the remote vault's objects, and their sum.
func (w *world) listed() (sizes map[string]int64, total int64) {
	sizes = map[string]int64{}
	for object, err := range w.remote.List(w.t.Context(), "") {
		w.must("listing", err)
		sizes[object.Name], total = object.Size, total+object.Size
	}
	return sizes, total
}

func TestEveryJobOverABadNetwork(t *testing.T) {
	eachCloud(t, false, func(t *testing.T, layout string, c cloud) {
		listed, met := int64(0), 0
		for i := range trials(1) {
			proxy := faultproxy.Start(t, c.endpoint, faultproxy.Options{Rate: 0.2, Seed: *firstSeed + uint64(i), StallFor: time.Millisecond})
			w := c.newWorld(t, layout, proxy.Endpoint, rand.Text())
			a, b, first := w.machine("a"), w.machine("b"), large
			if testing.Short() {
				first = sources[0]
			}
			w.must("backups", a.backUp("home", first), b.backUp("home", sources[1]), a.rekey("another"), a.backUp("home", sources[2]))
			w.wantSound("after them")
			w.must("a copy, forget and prune", a.copy(), a.forget(), a.prune())
			w.must("the copy", errorOf(w.atMirror().checkVisible()))
			files, err := w.stranger().restore(quire.RestoreOptions{})
			if w.must("restore", err, b.verify()); !sameFiles(files, sources[2].in("home")) {
				t.Error("the restored files differ")
			}
			// A write that was sent again has left two versions, and only what is pruned loses both.
			_, size := w.listed()
			if listed += size; size > 200<<10 || c.billed() > listed+int64(i+1)*300<<10 {
				t.Errorf("the vault lists %d bytes, and the bucket holds %d", size, c.billed())
			}
			for _, n := range proxy.Injected() {
				met += n
			}
		}
		if tried.add(met, "faults of the network"); met < 20 {
			t.Errorf("%d faults are too few to prove anything", met)
		}
	})
}

func TestNoVersionOutlivesPruneAndPasswd(t *testing.T) {
	eachCloud(t, false, func(t *testing.T, layout string, c cloud) {
		w := c.newWorld(t, layout, c.endpoint, "v")
		a := w.machine("a")
		w.must("backup", a.backUp("home", sources[0]))
		// Some of what is about to be forgotten has two versions, and some is only hidden.
		sizes, _ := w.listed()
		for name := range sizes {
			if isContents(name) || strings.HasPrefix(name, ".quire/index/") {
				data, err := conformance.Read(t, w.remote, name, 0, -1)
				w.must("writing it again", err, w.remote.Put(t.Context(), name, data, backend.PutOptions{}))
			}
		}
		w.must("backup and forget", a.backUp("home", tiny), a.forget())
		for name := range sizes {
			if isContents(name) {
				w.must("hiding it", c.hide("v/"+name))
				break
			}
		}
		w.must("passwd and prune", a.passwd("another"), a.prune())
		if _, size := w.listed(); c.billed() != size || size > 135<<10 || len(w.warnings) > 0 {
			t.Errorf("the vault lists %d bytes, and the bucket holds %d; warnings: %q", size, c.billed(), w.warnings)
		}
		w.wantSound("in the end")
	})
}

func TestAHiddenRevisionStopsAPrune(t *testing.T) {
	eachCloud(t, false, func(t *testing.T, layout string, c cloud) {
		w := c.newWorld(t, layout, c.endpoint, "v")
		w.must("backup", w.machine("a").backUp("home", tiny))
		sizes, _ := w.listed()
		for name := range sizes {
			if strings.HasPrefix(name, ".quire/log/r-") {
				w.must("hiding it", c.hide("v/"+name))
			}
		}
		before := c.billed()
		if w.wantError("prune", w.stranger().prune(), quire.ErrDamaged); c.billed() != before {
			t.Errorf("the bucket went from %d bytes to %d", before, c.billed())
		}
	})
}

func TestObjectLock(t *testing.T) {
	eachCloud(t, true, func(t *testing.T, layout string, c cloud) {
		w := c.newWorld(t, layout, c.endpoint, "v")
		a := w.machine("a")
		w.must("backups", a.backUp("home", sources[5]), a.backUp("home", tiny))
		if len(w.warnings) > 0 {
			t.Errorf("the backups warned: %q", w.warnings)
		}
		w.must("forget", a.forget())
		w.wantWarning("until the store's lock runs out")
		w.must("passwd", a.passwd("another"))
		w.wantWarning("an old passphrase still opens them")

		// An object that no revision uses, as a dead backup leaves.
		orphan := ".quire/index/00/" + strings.Repeat("0", 32)
		w.must("adding garbage", w.remote.Put(t.Context(), orphan, []byte("garbage"), backend.PutOptions{}))
		result, err := a.pruned()
		if w.must("prune", err); result.ObjectsLocked != 1 || result.BytesLocked != 7 || result.ObjectsDeleted != 0 {
			t.Errorf("prune gave %+v", result)
		}
		w.must("the next backup", a.backUp("home", sources[5]), w.stranger().checkPromises())
	})
}
