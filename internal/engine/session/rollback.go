package sync

import (
	"context"
	"fmt"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// placeMemory says which vault was at the location. Its state is in ownMemory, so that
// disks which take turns at one mount point each keep theirs.
func (v *Vault) placeMemory() lastseen.File { return lastseen.At(v.opt.StateDir, v.opt.Location) }

func (v *Vault) ownMemory() lastseen.File { return v.memoryOf(v.ID()) }

func (v *Vault) memoryOf(id string) lastseen.File {
	if v.opt.Location == "" {
		return lastseen.File{}
	}
	return lastseen.At(v.opt.StateDir, v.opt.Location+"\x00"+id)
}

func (v *Vault) recall(file lastseen.File) lastseen.Vault {
	known, err := file.Load()
	if err != nil {
		v.opt.warnf("what this machine knew about %s is lost: %w", v.opt.name(), err)
	}
	return known
}

func (v *Vault) remember(file lastseen.File, change func(*lastseen.Vault)) {
	if err := file.Update(change); err != nil {
		v.forgetful.Do(func() { v.opt.warnf("this machine cannot remember the state of %s: %w", v.opt.name(), err) })
	}
}

func (v *Vault) formerVault() *lastseen.Vault {
	if known := v.recall(v.placeMemory()); known.ID != "" {
		return &known
	}
	return nil
}

func (v *Vault) rememberPlace() {
	if v.keys.Stored == nil {
		return
	}
	v.remember(v.placeMemory(), func(m *lastseen.Vault) {
		if now := v.tuning.Now(); m.ID != v.ID() || now.Sub(m.Seen).Abs() > time.Hour {
			m.ID, m.Seen = v.ID(), now
		}
	})
}

// recallAndRead returns what this machine knew of the vault, and a listing to hold against it.
func (v *Vault) recallAndRead(ctx context.Context) (lastseen.Vault, *ledger.State, error) {
	known := v.recall(v.ownMemory())
	state, err := v.ledger.Read(ctx)
	if err == nil && v.rollback(known, state) != nil {
		state, err = v.ledger.Read(ctx) // One listing can miss both a revision and the record of its forgetting.
	}
	return known, state, err
}

// warnOfRollback comes before the first write of a job that mends. Such a job may be the
// cure for a rollback, so it is not refused, but what it writes can hide the signs of one.
func (v *Vault) warnOfRollback(ctx context.Context) error {
	known, state, err := v.recallAndRead(ctx)
	if err != nil || v.opt.AcceptRollback || !state.Begun {
		return err
	}
	if err := v.rollback(known, state); err != nil {
		v.opt.warn(err)
	}
	return nil
}

// rollback compares a listing with what was known before it was made.
func (v *Vault) rollback(known lastseen.Vault, s *ledger.State) error {
	var what string
	for tag, newest := range known.Newest {
		if s.Row(newest.ID) == nil && s.LastSequence(tag) <= newest.Sequence {
			what = fmt.Sprintf("revision %s, which this machine has seen, is gone and was never forgotten", newest.ID)
		}
	}
	// The key file was read when the vault was opened, so it is held against what was known then.
	if v.keys.File.Serial < v.knownSerial {
		what = "its key file is older than one that this machine has seen"
	}
	switch {
	case what == "":
		return nil
	case !s.Begun:
		return v.lostLedger()
	}
	return hint.With(hint.Errorf(ErrRolledBack, "%s has been rolled back: %s", v.opt.name(), what),
		"if you put back an older copy on purpose, add --accept-rollback once; if not, someone else has changed the storage")
}

func (v *Vault) lostLedger() error {
	return v.toRecover(hint.Errorf(ErrDamaged, "%s has lost its list of revisions", v.opt.name()))
}

// rememberState notes the newest of what rows show. With reset it drops all that was known.
func (v *Vault) rememberState(rows []*ledger.Row, reset bool) {
	v.remember(v.ownMemory(), func(m *lastseen.Vault) {
		if reset {
			m.Serial, m.Newest = 0, nil
		}
		if m.ID, m.Serial = v.ID(), max(m.Serial, v.keys.File.Serial); m.Newest == nil {
			m.Newest = map[string]lastseen.Revision{}
		}
		for _, row := range rows {
			if row.Confirmed && row.Sequence >= m.Newest[row.Folder].Sequence {
				m.Newest[row.Folder] = lastseen.Revision{Sequence: row.Sequence, ID: row.ID}
			}
		}
	})
}
