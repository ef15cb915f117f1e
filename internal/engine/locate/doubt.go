package locate

import (
	"context"
	"fmt"

	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// This file tells a reader of a revision that may not be what it seems.

// Unproven is what is said of a revision that is not proven, in a vault that is not signed.
func Unproven(w *session.View, rev *manifest.Revision, outcome string) error {
	return w.Report.With(fmt.Errorf("revision %s of %s was made with keys from before a rekey, and was not in the vault then%s", rev.ID, rev.Folder, outcome),
		report.VouchOrForget, w.Offered(w.State, w.Ledger.NameOf(rev)))
}

func warnOfUnproven(w *session.View, rev *manifest.Revision, outcome string) {
	if rev != nil {
		w.Report.WarnOnce(rev.ID, Unproven(w, rev, "; it "+outcome))
	}
}

// warnOfStranger speaks up if a write-only key has put a revision into a folder that another key looks after. That is
// the key of the first revision to arrive since the vault was signed, which a later writer cannot get ahead of.
// That first one is a stranger's too if it comes from another host than the revision before it.
func warnOfStranger(ctx context.Context, w *session.View, rev *manifest.Revision, rows []*ledger.Row) error {
	if rev.Author == trust.Full {
		return nil
	}
	var before, first *ledger.Row
	for _, row := range rows {
		switch {
		case !row.Stored:
		case !row.Arrived.After(w.State.SignedAt):
			before = row
		case first == nil || row.Arrived.Before(first.Arrived):
			first = row
		}
	}
	if first == nil {
		return nil
	}
	keeper, err := w.Load(ctx, first)
	strange := err == nil && keeper.Key != rev.Key
	if err == nil && !strange && before != nil {
		var earlier *manifest.Revision
		earlier, err = w.Load(ctx, before)
		strange = err == nil && earlier.Key != rev.Key && earlier.Host != keeper.Host
	}
	if objectio.IsDamage(err) {
		return nil
	}
	if strange {
		w.Report.WarnOnce(rev.ID, w.Report.With(fmt.Errorf("revision %s of %s was made by the write-only key %s, and earlier ones by another key", rev.ID, rev.Folder, rev.Key), report.SeeKeys))
	}
	return err
}
