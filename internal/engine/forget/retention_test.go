package forget

import (
	"slices"
	"testing"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

func TestJunkDoesNotEndAChangeUnderWay(t *testing.T) {
	now := time.Now()
	old := now.Add(-2 * trust.Probation)
	for _, author := range []uint32{trust.Full, 1} {
		made := func(sequence uint64, at time.Time, drift manifest.Drift) candidate {
			return candidate{Loaded: ledger.Loaded{
				Row:      &ledger.Row{RevisionName: object.RevisionName{Sequence: sequence}, Stored: true, Confirmed: true, Arrived: at},
				Revision: &manifest.Revision{Sequence: sequence, Time: at, Author: author, Drift: drift},
			}}
		}
		junk := func(sequence uint64) candidate {
			l := made(sequence, now, manifest.Drift{})
			if author == trust.Full { // A write-only key can make only a name there.
				l.Revision, l.Damage = nil, crypt.ErrDamaged
			}
			return l
		}
		before, after := made(1, old, manifest.Drift{}), made(2, old, manifest.Drift{Since: 1, Suspect: true})
		for name, revs := range map[string][]candidate{
			"none":                 {after, before},
			"as the newest":        {junk(3), after, before},
			"with the same number": {after, before, junk(1)},
		} {
			keptBy := judge(revs, Options{Keep: Retention{Last: 1}}, ledger.Unverified(nil), now)
			if kept := keptBy[slices.Index(revs, before)]; !slices.Equal(kept, []string{"change under way"}) {
				t.Errorf("author %d, junk %s: the revision before the change is kept by %q", author, name, kept)
			}
		}
	}
}
