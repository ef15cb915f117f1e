package session

import (
	"cmp"
	"errors"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// patience is how many objects in a row may be out of reach before the store counts as gone.
const patience = 5

// Tally reports the paths that a job could not deal with, and sums them up in one error.
type Tally struct {
	Opt *Settings
	// Suspect is the vault in which any damage lies.
	Suspect *Settings

	mu                         sync.Mutex
	Damaged, skipped, Archived int
	inARow                     int
	Unreachable, archive       error
}

func (v *Vault) NewTally() *Tally { return &Tally{Opt: v.Opt, Suspect: v.Opt} }

// Add returns an error if there is no point in going on.
func (t *Tally) Add(path string, err error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, unreachable := errors.AsType[UnreachableError](err)
	switch {
	case objectio.IsDamage(err):
		t.Damaged++
	case errors.Is(err, backend.ErrArchived):
		t.Archived, t.archive = t.Archived+1, err
	case unreachable:
		t.Unreachable = cmp.Or(t.Unreachable, err)
		if t.inARow++; t.inARow >= patience {
			return t.Unreachable
		}
	default:
		t.skipped++
	}
	t.Opt.TellProblem(path, err)
	return nil
}

func (t *Tally) Succeeded() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inARow = 0
}

// Result says how many paths were not done, which is a past participle.
func (t *Tally) Result(done string) error {
	switch {
	case t.Unreachable != nil:
		return t.Unreachable
	case t.Damaged > 0:
		return hint.With(hint.Errorf(ErrDamaged, "the vault is damaged: %s could not be %s", human.Count(t.Damaged, "path"), done),
			"see all that is affected with: quire verify --data %s", t.Suspect.Argument())
	case t.Archived > 0:
		return hint.With(hint.Errorf(backend.ErrArchived, "%s must first be retrieved from the archive", human.Count(t.Archived, "file")), "%s", hint.Of(t.archive))
	case t.skipped > 0:
		return hint.Errorf(ErrIncomplete, "%s could not be %s", human.Count(t.skipped, "path"), done)
	}
	return nil
}
