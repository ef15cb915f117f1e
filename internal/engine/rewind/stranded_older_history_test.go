package rewind_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/backup"
)

func TestTheLastRevisionStaysThoughASecondRecoveryFollowsOlderHistory(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		longAgo := v.Bucket.Now().AddDate(-1, 0, 0)
		v.BackUp(1)
		then, id := v.Bucket.Now(), v.BackUp(2)
		keepLast(v)
		undo := v.Bucket.Now()
		check.OK(recoverTo(v, then, nil))
		v.Reopen(nil)

		backDated := func(at time.Time, n uint64) {
			v.Bucket.Pass(time.Hour)
			check.OK(os.WriteFile(filepath.Join(v.Source, "2"), enginetest.Contents(n), 0o600))
			check.Must(backup.Run(v.Ctx, v.Vault, v.Source, backup.Options{PinFor: -1, Time: at}))
		}
		backDated(longAgo, 3)
		// The owner takes the second piece of older history back.
		beforeMistake := v.Bucket.Now()
		backDated(longAgo.AddDate(0, 1, 0), 4)
		check.OK(recoverTo(v, beforeMistake, nil))
		wantAfterGrace(v, undo, id, 2)
	})
}
