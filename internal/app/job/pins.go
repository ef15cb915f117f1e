package job

import (
	"fmt"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/lastseen"
)

// waitingPins returns the revisions whose pins wait for an answer, as this machine last saw the vault.
func (r *Runner) waitingPins(vault string) (revisions []string) {
	place, err := location.Parse(r.File.Vaults[vault].Location)
	dir, dirErr := config.Dir()
	if err != nil || dirErr != nil { // A run reports either.
		return nil
	}
	seen, _ := lastseen.At(dir, place.String()).Load()
	for revision, until := range seen.Alarms {
		if time.Now().Before(until) {
			revisions = append(revisions, revision)
		}
	}
	slices.Sort(revisions)
	return revisions
}

func (r *run) remindOfPins(vault string) {
	for _, revision := range r.waitingPins(vault) {
		r.session.Warn(hint.With(fmt.Errorf("revision %s is pinned after a mass change, and waits for your answer", revision),
			"see what changed with quire log @%s. If you meant it: quire unpin @%[1]s %[2]s. To keep the revision for good: quire pin @%[1]s %[2]s", vault, revision))
	}
}
