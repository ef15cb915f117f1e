package repair_test

import (
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/repair"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// A full key signs a revision that is recovered from labels, but a write-only key can have written those labels.
func TestARevisionRecoveredFromLabelsDisplacesNoBackup(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	kept := v.BackUp(1, 2)
	w, root, e := v.Intruder(), v.Entry(kept, ""), v.Entry(kept, "1")
	v.Bucket.Pass(time.Minute)

	// The intruder stores junk under a file's path, and commits a revision whose index is never sent.
	lease, junk := session.NewLease(v.Ctx, w, nil), []byte("junk")
	writer := w.Contents.NewWriter(v.Ctx, layout.WriteOptions{Folder: "photos", Lease: lease.Take})
	e.Size, e.SHA256 = int64(len(junk)), sha256.Sum256(junk)
	check.OK(writer.NewBatch().Add(e, junk))
	check.OK(writer.Close())
	tree := commit.NewTree(w, commit.NewSink(v.Ctx, lease))
	check.OK(tree.Add(v.Ctx, root))
	check.OK(tree.Add(v.Ctx, e))
	forged := manifest.Revision{Folder: "photos", Host: "server", Time: v.Bucket.Now(), Entries: check.Must(tree.Finish(v.Ctx))}
	check.OK(commit.Revision(v.Ctx, lease, &forged))
	lease.Release()

	// The owner does what the prune's message says: repair, then recover, and forget what is still damaged.
	v.Bucket.Pass(time.Minute)
	offered := v.WantRemedy(enginetest.ErrorOf(prune.Run(v.Ctx, v.Vault, prune.Options{})), report.RepairOrForget)
	_, _ = repair.Run(v.Ctx, v.Vault, repair.Options{}) // Both may report damage.
	_, _ = repair.Recover(v.Ctx, v.Vault, repair.RecoverOptions{})
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: offered}))

	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}, Unattended: true}))
	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	if ids := v.IDs(); !slices.Contains(ids, kept) {
		t.Fatalf("the folder's only backup is %s, and the vault has %v", kept, ids)
	}
	v.WantFiles(kept, 1, 2)
}
