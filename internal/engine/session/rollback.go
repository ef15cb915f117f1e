package session

import (
	"context"
	"fmt"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// PlaceMemory says which vault was at the location. Its state is in ownMemory, so that
// disks which take turns at one mount point each keep theirs.
func (v *Vault) PlaceMemory() lastseen.File { return lastseen.At(v.Opt.StateDir, v.Opt.Location) }

func (v *Vault) OwnMemory() lastseen.File { return v.MemoryOf(v.ID()) }

func (v *Vault) MemoryOf(id string) lastseen.File {
	if v.Opt.Location == "" {
		return lastseen.File{}
	}
	return lastseen.At(v.Opt.StateDir, v.Opt.Location+"\x00"+id)
}

func (v *Vault) Recall(file lastseen.File) lastseen.Vault {
	known, err := file.Load()
	if err != nil {
		v.Opt.Warnf("what this machine knew about %s is lost: %w", v.Opt.Name(), err)
	}
	return known
}

func (v *Vault) Remember(file lastseen.File, change func(*lastseen.Vault)) {
	if err := file.Update(change); err != nil {
		v.forgetful.Do(func() { v.Opt.Warnf("this machine cannot remember the state of %s: %w", v.Opt.Name(), err) })
	}
}

func (v *Vault) FormerVault() *lastseen.Vault {
	if known := v.Recall(v.PlaceMemory()); known.ID != "" {
		return &known
	}
	return nil
}

func (v *Vault) RememberPlace() {
	if v.Keys.Stored == nil {
		return
	}
	v.Remember(v.PlaceMemory(), func(m *lastseen.Vault) {
		if now := v.Tuning.Now(); m.ID != v.ID() || now.Sub(m.Seen).Abs() > time.Hour {
			m.ID, m.Seen = v.ID(), now
		}
	})
}

// recallAndRead returns what this machine knew of the vault, and a listing to hold against it.
func (v *Vault) recallAndRead(ctx context.Context) (lastseen.Vault, *ledger.State, error) {
	known := v.Recall(v.OwnMemory())
	state, err := v.Ledger.Read(ctx)
	if err == nil && v.rollback(known, state) != nil {
		state, err = v.Ledger.Read(ctx) // One listing can miss both a revision and the record of its forgetting.
	}
	return known, state, err
}

// WarnOfRollback comes before the first write of a job that mends. Such a job may be the
// cure for a rollback, so it is not refused, but what it writes can hide the signs of one.
func (v *Vault) WarnOfRollback(ctx context.Context) error {
	known, state, err := v.recallAndRead(ctx)
	if err != nil || v.Opt.AcceptRollback || !state.Begun {
		return err
	}
	if err := v.rollback(known, state); err != nil {
		v.Opt.Warning(err)
	}
	return nil
}

// rollback compares a listing with what was known before it was made.
func (v *Vault) rollback(known lastseen.Vault, s *ledger.State) error {
	if v.strangeKeys != "" {
		return v.replacedKeys(v.strangeKeys)
	}
	if s.Signed && !v.Keys.File.Signed() {
		return v.replacedKeys(unsigned)
	}
	what := GoneSince(known, s)
	// The key file was read when the vault was opened, so it is held against what was known then.
	if v.Keys.File.Serial < v.KnownSerial {
		what = "its key file is older than one that this machine has seen"
	}
	switch {
	case what == "":
		return nil
	case !s.Begun:
		return v.LostLedger()
	case v.Parity() > 0:
		return hint.With(hint.Errorf(ErrRolledBack, "%s has been rolled back: %s", v.Opt.Name(), what),
			"quire repair %s puts back what has only been lost; if you put back an older copy on purpose, add --accept-rollback once", v.Opt.Argument())
	}
	return hint.With(hint.Errorf(ErrRolledBack, "%s has been rolled back: %s", v.Opt.Name(), what),
		"if you put back an older copy on purpose, add --accept-rollback once; if not, someone else has changed the storage")
}

// GoneSince says which revision that this machine has seen s lacks, or returns "".
func GoneSince(known lastseen.Vault, s *ledger.State) (what string) {
	for tag, newest := range known.Newest {
		if s.Row(newest.ID) == nil && s.LastSequence(tag) <= newest.Sequence {
			what = fmt.Sprintf("revision %s, which this machine has seen, is gone and was never forgotten", newest.ID)
		}
	}
	return what
}

func (v *Vault) LostLedger() error {
	return v.ToRecover(hint.Errorf(ErrDamaged, "%s has lost its list of revisions", v.Opt.Name()))
}

// RememberState notes the newest of what rows show. With reset it drops all that was known.
func (v *Vault) RememberState(rows []*ledger.Row, reset bool) {
	v.RememberOf(v.Keys.File, rows, reset)
}

// RememberOf is RememberState for a job that has the key file and no key.
func (v *Vault) RememberOf(file *crypt.KeyFile, rows []*ledger.Row, reset bool) {
	v.rememberOwner(file, reset)
	v.Remember(v.MemoryOf(file.Vault), func(m *lastseen.Vault) {
		if reset {
			m.Serial, m.Newest = 0, nil
		}
		if m.ID, m.Serial = file.Vault, max(m.Serial, file.Serial); m.Newest == nil {
			m.Newest = map[string]lastseen.Revision{}
		}
		for _, row := range rows {
			if row.Confirmed && row.Sequence >= m.Newest[row.Folder].Sequence {
				m.Newest[row.Folder] = lastseen.Revision{Sequence: row.Sequence, ID: row.ID}
			}
		}
	})
}
