//go:build unix

package backupplan

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
)

type silent struct{}

func (silent) WantsTotals() bool                                                 { return true }
func (silent) Change(sync.Change)                                                {}
func (silent) Stored(*Plan, *access.Vault, sync.BackupResult, int64)             {}
func (silent) BackedUp(*Plan, *access.Vault, []sync.BackupResult, time.Duration) {}

// A head start holds its source open, so a backup that takes it over still sees the directory after a rename.
func TestABackupTakesItsHeadStartOver(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"} {
		t.Setenv(name, filepath.Join(dir, name))
	}
	t.Setenv("QUIRE_PASSPHRASE", "correct horse")
	t.Setenv("QUIRE_KEYCHAIN", "off")
	fail := func(err error) { t.Error(err) }
	session := &access.Session{User: access.User{Notef: t.Logf, Warn: fail, Report: fail, EndProgress: func() {}}}
	source := filepath.Join(dir, "source")
	check.OK(os.Mkdir(source, 0o700))
	check.OK(testtree.Write(source, "a", "b/c", "junk", "marked/.skip"))
	request := Request{Job: config.Job{Sources: []string{source}, Exclude: []string{"junk"}, ExcludeIfPresent: []string{".skip"}, GitIgnore: true}}
	backup := func(unlocked func()) (result sync.BackupResult) {
		plan := check.Must(New(t.Context(), session.User, request, session.Tally()))
		ctx, stop := plan.HeadStart(tuning.With(t.Context(), tuning.Quick()))
		defer stop()
		check.OK(session.WithBackupVault(ctx, filepath.Join(dir, "vault"), false, func(v *access.Vault) error {
			unlocked()
			result = check.Must(plan.Run(ctx, v, silent{}))[0]
			return nil
		}))
		return result
	}
	backup(func() {})
	result := backup(func() {
		check.OK(os.Rename(source, source+".away"))
		check.OK(os.Mkdir(source, 0o700))
	})
	if result.FilesUnchanged != 2 || result.FilesRemoved+result.FilesNew != 0 {
		t.Errorf("got %+v", result)
	}
}
