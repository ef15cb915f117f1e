package rewind_test

import (
	"context"
	"iter"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/rewind"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/object"
)

// unequalDigests gives each version a digest of its own, as S3 does under SSE-KMS.
type unequalDigests struct {
	backend.Backend
	bucket.Versioned
}

func (b unequalDigests) Versions(ctx context.Context, prefix string) iter.Seq2[bucket.Version, error] {
	return func(yield func(bucket.Version, error) bool) {
		for v, err := range b.Versioned.Versions(ctx, prefix) {
			if v.Digest = v.ID; !yield(v, err) {
				return
			}
		}
	}
}

func TestTheRecoveryThatIsOfferedKeepsWhatWasBackedUpSinceARetriedUpload(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		connect := func(gate faults.Gate) backend.Backend {
			b := v.Bucket.Connect(gate)
			return unequalDigests{b, b.(bucket.Versioned)}
		}
		reopen := func(gate faults.Gate) { v.Vault = check.Must(session.Open(v.Ctx, connect(gate), v.Options)) }
		v.Intruder()
		v.BackUp(1)

		// The answer to an upload is lost, so it is sent again.
		reopen(func(op faults.Op, send func() error) error {
			if op.Kind == "put" && object.KindOf(op.Name).IsContents() {
				check.OK(send())
			}
			return send()
		})
		v.BackUp(1, 2)
		reopen(nil)
		v.Bucket.Pass(100 * 24 * time.Hour)
		id := v.BackUp(1, 2, 3)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		v.Bucket.Pass(100 * 24 * time.Hour)

		came := v.Bucket.Now()
		v.Hide(v.ContentNames()...)
		offered := v.WantRemedy(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.RecoverAsOf)[0]
		then := check.Must(time.Parse(time.RFC3339, offered))
		v.T.Log("the time offered is", came.Sub(then), "before the intrusion")
		_, _, err := rewind.Recover(v.Ctx, connect(nil), then, v.Options, false)
		check.OK(err)

		reopen(nil)
		v.Bucket.Pass(tamper.Grace)
		check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
		wantFilesAsOf(v, came, id, 1, 2, 3)
	})
}
