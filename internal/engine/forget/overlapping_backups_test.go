package forget_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// The second backup starts later, reads a file that the first has not seen, and commits after the first has ended.
// Ids are left to chance, so it takes many rounds.
func TestKeepRulesKeepTheLaterOfTwoOverlappingBackups(t *testing.T) {
	for range 24 {
		v := enginetest.New(t, keystore.Files, 0)
		v.BackUp(1)
		add := func(name string, n uint64) {
			check.OK(os.WriteFile(filepath.Join(v.Source, name), enginetest.Contents(n), 0o600))
		}
		// start returns once the backup is about to store an object of a kind. Its result lets that go on, and waits for the revision's id.
		start := func(kind object.Kind) func() string {
			paused, resume, done := make(chan struct{}), make(chan struct{}), make(chan string)
			gate := enginetest.Before("put", kind, func() { close(paused); <-resume })
			process := check.Must(session.Open(v.Ctx, v.Bucket.Connect(gate), v.Options))
			go func() { done <- check.Must(backup.Run(v.Ctx, process, v.Source, backup.Options{})).Revision.ID }()
			<-paused
			return func() string { close(resume); return <-done }
		}
		add("2", 2)
		finishFirst := start(object.IndexPack)
		v.Bucket.Pass(10 * time.Minute)
		add("3", 3)
		finishSecond := start(object.File)
		finishFirst()
		v.Bucket.Pass(10 * time.Minute)
		second := finishSecond()

		check.Must(forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}, Unattended: true}))
		if !slices.Contains(v.IDs(), second) {
			t.Fatalf("keep rules have forgotten %s, which began and ended last, and kept %v", second, v.IDs())
		}
		v.WantFiles(second, 1, 2, 3)
	}
}
