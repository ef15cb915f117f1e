package prune_test

import (
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// A write-only key sees every reference, and chooses both the id and the pack of its own.
func TestAFalseReferenceDoesNotStandForATrueOne(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	kept := v.BackUp(1)
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "write-only", true))

	writeOnly := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), session.Options{Passphrase: "write-only"}))
	w := check.Must(session.NewView(v.Ctx, writeOnly.Parts, false))
	defer w.Close()
	rev := check.Must(w.Load(v.Ctx, enginetest.RowIn(w, kept)))
	e, blocks := check.Must(locate.Find(v.Ctx, w, rev, "1")), crypt.NewBlocks(w.Keys.Ring, crypt.ContentBlock)
	trueID := blocks.ID(e.SHA256)
	e.SHA256[0]++
	falseID, pack := blocks.ID(e.SHA256), &e.Content.Pieces[0].Place.Pack
	for i := range pack {
		pack[i] ^= trueID[i] ^ falseID[i]
	}
	lease := session.NewLease(v.Ctx, w, nil)
	sink := commit.NewSink(v.Ctx, lease)
	tree := commit.NewTree(w, sink)
	check.OK(tree.Add(v.Ctx, e))
	forged := &manifest.Revision{Folder: rev.Folder, Time: v.Bucket.Now(), Entries: check.Must(tree.Finish(v.Ctx))}
	check.OK(sink.Close())
	check.OK(commit.Revision(v.Ctx, lease, forged))
	lease.Release()

	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	v.WantFiles(kept, 1)
}
