package session

import (
	"context"
	"fmt"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// This file tells a reader of a revision that may not be what it seems.

// VouchAdvice says what to do about a revision that is not proven.
func (v *Vault) VouchAdvice(id string) string {
	return fmt.Sprintf("if you know it to be yours, run: quire vouch %s %s; if not: quire forget %[1]s %s", v.Opt.Argument(), id)
}

// VouchForAllAdvice says what to do when more than one revision may be at stake.
func (v *Vault) VouchForAllAdvice() string {
	return fmt.Sprintf("list what is in doubt with: quire vouch %s; if it is all yours, add --all", v.Opt.Argument())
}

// Unproven is what is said of such a revision in a vault that is not signed.
func (v *Vault) Unproven(rev *manifest.Revision) error {
	return hint.With(fmt.Errorf("revision %s of %s was made with keys from before a rekey, and was not in the vault then", rev.ID, rev.Folder),
		"%s", v.VouchAdvice(rev.ID))
}

func (j *Job) warnOfUnproven(rev *manifest.Revision, outcome string) {
	if rev != nil && j.firstDoubt(rev) {
		why := j.Unproven(rev)
		j.Opt.Warning(hint.With(fmt.Errorf("%s; it %s", why.Error(), outcome), "%s", hint.Of(why)))
	}
}

func (j *Job) firstDoubt(rev *manifest.Revision) bool {
	_, said := j.Opt.doubted.LoadOrStore(rev.ID, true)
	return !said
}

// warnOfStranger speaks up if a write-only key has put a revision into a folder that another key looks after. That is
// the key of the first revision to arrive since the vault was signed, which a later writer cannot get ahead of.
// That first one is a stranger's too if it comes from another host than the revision before it.
func (j *Job) warnOfStranger(ctx context.Context, rev *manifest.Revision, rows []*ledger.Row) error {
	if rev.Author == proof.Full {
		return nil
	}
	var before, first *ledger.Row
	for _, row := range rows {
		switch {
		case !row.Stored:
		case !row.Arrived.After(j.State.SignedAt):
			before = row
		case first == nil || row.Arrived.Before(first.Arrived):
			first = row
		}
	}
	if first == nil {
		return nil
	}
	keeper, err := j.Load(ctx, first)
	strange := err == nil && keeper.Key != rev.Key
	if err == nil && !strange && before != nil {
		var earlier *manifest.Revision
		earlier, err = j.Load(ctx, before)
		strange = err == nil && earlier.Key != rev.Key && earlier.Host != keeper.Host
	}
	if objectio.IsDamage(err) {
		return nil
	}
	if strange && j.firstDoubt(rev) {
		j.Opt.Warning(hint.With(fmt.Errorf("revision %s of %s was made by the write-only key %s, and earlier ones by another key", rev.ID, rev.Folder, rev.Key),
			"see which key made each with: quire log %s", j.Opt.Argument()))
	}
	return err
}
