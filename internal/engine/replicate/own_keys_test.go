package replicate_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/replicate"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

// diskCopy is a vault's copy on a store that keeps no versions.
type diskCopy struct {
	enginetest.Vault
	source *enginetest.Vault
	disk   *faults.Store
}

func newDiskCopy(source *enginetest.Vault) *diskCopy {
	c := &diskCopy{Vault: *source, source: source, disk: faults.NewStore()}
	c.Options.StateDir = source.T.TempDir()
	check.OK(c.send())
	return c
}

// send runs a copy, and opens the target anew.
func (c *diskCopy) send() error {
	_, err := replicate.Run(c.Ctx, c.source.Bucket.Connect(nil), c.disk.Connect(nil), replicate.Options{Target: c.Options.Report})
	c.open()
	return err
}

func (c *diskCopy) open() {
	c.Vault.Vault = check.Must(session.Open(c.Ctx, c.disk.Connect(nil), c.Options))
}

// rekeyedCopy returns a copy with keys of its own, under which a prune has stored files 2 and 3 anew. Only the copy has kept, which is pinned there.
func rekeyedCopy(t *testing.T) (c *diskCopy, kept string) {
	v := enginetest.New(t, keystore.Packs, 0)
	v.BackUp(1, 2, 3)
	kept, _ = v.BackUp(2, 3), v.BackUp(4)
	c = newDiskCopy(v)
	check.Must(forget.SetPin(c.Ctx, c.Vault.Vault, kept, true))
	for _, one := range []*enginetest.Vault{v, &c.Vault} {
		check.Must(forget.Run(one.Ctx, one.Vault, forget.Options{Keep: forget.Retention{Last: 1}}))
		check.Must(keychange.Rekey(one.Ctx, one.Vault, ""))
		check.Must(prune.Run(one.Ctx, one.Vault, prune.Options{Thorough: true}))
	}
	c.WantFiles(kept, 2, 3)
	return c, kept
}

func TestTheRemedyForKeysThatWereChangedApartCostsTheCopyNoRevision(t *testing.T) {
	c, kept := rekeyedCopy(t)
	t.Log("copy:", c.send())
	// The refusal offers: quire key export SOURCE | quire key import COPY. That may refuse too.
	t.Log("import:", enginetest.ErrorOf(keychange.Import(c.Ctx, c.disk.Connect(nil), keychange.Export(c.source.Vault), c.Options)))
	t.Log("copy:", c.send())
	t.Log("key records:", c.Keys.Records)
	c.WantFiles(kept, 2, 3)
}

func TestACopyDoesNotReplaceKeysThatOnlyItsTargetHas(t *testing.T) {
	c, kept := rekeyedCopy(t)
	check.OK(keychange.Add(c.Ctx, c.source.Vault, "second", "another passphrase", false))
	t.Log("copy:", c.send())
	// The warning offers a prune, to remove the target's older key file. Either job may refuse.
	t.Log("prune:", enginetest.ErrorOf(prune.Run(c.Ctx, c.Vault.Vault, prune.Options{})))
	c.open()
	t.Log("key records:", c.Keys.Records)
	c.WantFiles(kept, 2, 3)
}

func TestACopyThatSucceedsLeavesItsTargetTheKeysOfWhatItSent(t *testing.T) {
	v := enginetest.New(t, keystore.Packs, 0)
	v.BackUp(1)
	c := newDiskCopy(v)
	check.OK(keychange.Add(c.Ctx, c.Vault.Vault, "visitor", "another passphrase", false))
	check.OK(keychange.Remove(c.Ctx, c.Vault.Vault, "visitor"))
	check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))
	latest := v.BackUp(2)
	if err := c.send(); err != nil {
		return
	}
	t.Log(v.Warnings)
	_, err := c.Look().Load(c.Ctx, enginetest.RowIn(c.Look(), latest))
	c.Want(err, nil)
	c.WantFiles(latest, 2)
}
