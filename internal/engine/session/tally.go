package sync

import (
	"cmp"
	"errors"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// patience is how many objects in a row may be out of reach before the store counts as gone.
const patience = 5

// tally reports the paths that a job could not deal with, and sums them up in one error.
type tally struct {
	opt *settings
	// suspect is the vault in which any damage lies.
	suspect *settings

	mu                         sync.Mutex
	damaged, skipped, archived int
	inARow                     int
	unreachable, archive       error
}

func (v *Vault) newTally() *tally { return &tally{opt: v.opt, suspect: v.opt} }

// add returns an error if there is no point in going on.
func (t *tally) add(path string, err error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, unreachable := errors.AsType[unreachableError](err)
	switch {
	case objectio.IsDamage(err):
		t.damaged++
	case errors.Is(err, backend.ErrArchived):
		t.archived, t.archive = t.archived+1, err
	case unreachable:
		t.unreachable = cmp.Or(t.unreachable, err)
		if t.inARow++; t.inARow >= patience {
			return t.unreachable
		}
	default:
		t.skipped++
	}
	t.opt.problem(path, err)
	return nil
}

func (t *tally) succeeded() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inARow = 0
}

// result says how many paths were not done, which is a past participle.
func (t *tally) result(done string) error {
	switch {
	case t.unreachable != nil:
		return t.unreachable
	case t.damaged > 0:
		return hint.With(hint.Errorf(ErrDamaged, "the vault is damaged: %s could not be %s", count(t.damaged, "path"), done),
			"see all that is affected with: quire verify --data %s", t.suspect.argument())
	case t.archived > 0:
		return hint.With(hint.Errorf(backend.ErrArchived, "%s must first be retrieved from the archive", count(t.archived, "file")), "%s", hint.Of(t.archive))
	case t.skipped > 0:
		return hint.Errorf(ErrIncomplete, "%s could not be %s", count(t.skipped, "path"), done)
	}
	return nil
}
