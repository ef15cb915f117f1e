package enginetest

import (
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Intruder adds a write-only key, and returns the vault as its holder sees it now.
func (v *Vault) Intruder() *session.View {
	check.OK(keychange.Add(v.Ctx, v.Vault, "server", "write-only", true))
	other := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), session.Options{Passphrase: "write-only"}))
	w := check.Must(session.NewView(v.Ctx, other.Parts, false))
	v.T.Cleanup(w.Close)
	return w
}

// Entry returns that of a file in a revision.
func (v *Vault) Entry(id, path string) *manifest.Entry {
	w := v.Look()
	return check.Must(locate.Find(v.Ctx, w, check.Must(w.Load(v.Ctx, RowIn(w, id))), path))
}

// Forge commits rev with whatever entries it is given, under the key of w. It returns the revision's id.
func (v *Vault) Forge(w *session.View, rev manifest.Revision, entries ...*manifest.Entry) string {
	lease := session.NewLease(v.Ctx, w, nil)
	defer lease.Release()
	sink := commit.NewSink(v.Ctx, lease)
	tree := commit.NewTree(w, sink)
	for _, e := range entries {
		check.OK(tree.Add(v.Ctx, e))
	}
	rev.Time, rev.Entries = v.Bucket.Now(), check.Must(tree.Finish(v.Ctx))
	check.OK(sink.Close())
	check.OK(commit.Revision(v.Ctx, lease, &rev))
	return rev.ID
}
