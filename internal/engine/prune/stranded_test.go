package prune_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/keystore"
)

// Junk that a recovery has set aside is stranded if its sequence number leaves a gap, and it may have a true revision's id.
func TestTheRemedyForStrandedJunkForgetsNoTrueRevision(t *testing.T) {
	v := enginetest.New(t, keystore.Files, 0)
	kept := v.BackUp(1)
	w := v.Intruder()
	junk := enginetest.RowIn(w, kept).RevisionName
	junk.Sequence += 2
	check.OK(w.Store.Put(v.Ctx, junk.Name(), []byte("junk"), backend.PutOptions{}))

	v.Hide(junk.Name()) // This and the marker are what a recovery does.
	check.OK(v.Look().Ledger.MarkRecovered(v.Ctx, v.Bucket.Connect(nil).(bucket.Versioned), func(time.Time) error { return nil }))
	v.Bucket.Pass(tamper.Grace + time.Hour)

	check.Must(prune.Run(v.Ctx, v.Vault, prune.Options{}))
	offered := v.WantRemedy(errors.Join(v.Warnings...), report.RestoreOrForget)[1]
	check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: strings.Fields(offered)}))
	v.Want(slices.Contains(v.IDs(), kept), true)
	v.Want(len(check.Must(tamper.Stranded(v.Ctx, v.Look()))), 0)
}
