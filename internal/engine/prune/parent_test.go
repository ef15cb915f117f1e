package prune_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A write-only key chooses the parent that its revision names, and a prune offers to forget a parent that is missing.
func TestTheRemedyForAFalseParentForgetsNoTrueRevision(t *testing.T) {
	for name, parent := range map[string]func(object.RevisionName) string{
		"id":         func(r object.RevisionName) string { return r.ID },
		"prefix":     func(r object.RevisionName) string { return r.ID[:15] },
		"space":      func(r object.RevisionName) string { return r.ID + " " },
		"whole name": func(r object.RevisionName) string { return strings.TrimPrefix(r.Name(), object.LogPrefix) },
	} {
		t.Run(name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 0)
			kept := v.BackUp(1)
			w := v.Intruder()
			v.Forge(w, manifest.Revision{Folder: "other", Parent: parent(enginetest.RowIn(w, kept).RevisionName)})

			_, err := prune.Run(v.Ctx, v.Vault, prune.Options{})
			if remedy, ok := errors.AsType[*report.Error](err); ok && remedy.Action == report.RepairOrForget {
				_, _ = forget.Run(v.Ctx, v.Vault, forget.Options{Revisions: remedy.Args}) // It may refuse.
			}
			v.Want(slices.Contains(v.IDs(), kept), true)
		})
	}
}
