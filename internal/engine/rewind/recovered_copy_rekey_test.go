package rewind_test

import (
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/tamper"
)

func TestARecoveredCopyKeepsItsLaterRevisionsThroughARekeyOfTheSource(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		check.OK(keychange.Add(v.Ctx, v.Vault, "server", "the server's", true))
		v.BackUp(1)
		second := newCopyOf(v)
		then, thenInCopy := v.Bucket.Now(), second.Bucket.Now()
		v.BackUp(2)
		sendCopy(v, second)
		check.OK(recoverTo(v, then, nil))
		check.OK(recoverTo(second, thenInCopy, nil))
		v.Reopen(nil)
		check.Must(keychange.Rekey(v.Ctx, v.Vault, ""))

		// The copy keeps more than its source.
		id := v.BackUp(3)
		sendCopy(v, second)
		v.BackUp(4)
		keepLast(v)
		sendCopy(v, second)
		second.WantFiles(id, 3)
		at := second.Bucket.Now()

		// From here on the owner does only what Quire says.
		vouch := func() error {
			doubts := check.Must(keychange.Unproven(v.Ctx, second.Vault))
			for _, rev := range doubts.Revisions {
				doubts.Records = append(doubts.Records, rev.ID)
			}
			return enginetest.ErrorOf(keychange.Vouch(v.Ctx, second.Vault, doubts.Records))
		}
		v.WantRemedy(vouch(), report.AcceptIfRecovered)
		check.OK(acceptPresent(second))
		second.Reopen(nil)
		check.OK(vouch())
		v.Bucket.Pass(tamper.Grace + time.Hour) // The machine goes by the clock of the source.
		wantAfterGrace(second, at, id, 3)
	})
}
