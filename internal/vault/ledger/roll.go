package ledger

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"sync"

	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// maxMarks keeps a roll well within the limit of a record.
const maxMarks = 1 << 20

type rollRecord struct {
	Proven string `json:"proven"`
}

// rolls is those that have been listed. Each is read when it is first needed.
type rolls struct {
	mu sync.Mutex
	// read is false for one that is yet to be, and sound has those whose marks are known.
	read, sound map[string]bool
	marks       map[trust.Mark]bool
}

func (r *rolls) note(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.read == nil {
		r.read, r.sound, r.marks = map[string]bool{}, map[string]bool{}, map[trust.Mark]bool{}
	}
	r.read[name] = r.sound[name] // A damaged one may have been mended since.
}

// rolled reports whether a roll lists a mark. One that cannot be read lists nothing: a change
// of keys that was stopped leaves such a roll.
func (l *Ledger) rolled(ctx context.Context, kind trust.RollKind, mark trust.Mark) (bool, error) {
	r := &l.rolls
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, read := range r.read {
		if read || r.marks[mark] {
			continue
		}
		if roll := object.Parse(name); roll.Kind != object.Roll || roll.Word != string(kind) || !l.Judge.RollCounts(roll) {
			continue
		}
		marks, err := l.readRoll(ctx, name)
		if err != nil && !objectio.IsDamage(err) {
			return false, err
		}
		r.read[name], r.sound[name] = true, err == nil
		for one := range slices.Chunk(marks, len(mark)) {
			r.marks[trust.Mark(one)] = true
		}
	}
	return r.marks[mark], nil
}

func (l *Ledger) readRoll(ctx context.Context, name string) ([]byte, error) {
	var rec rollRecord
	if err := l.getJSON(ctx, name, &rec); err != nil {
		return nil, err
	}
	marks, err := base64.RawURLEncoding.DecodeString(rec.Proven)
	if err != nil || len(marks)%len(trust.Mark{}) != 0 {
		return nil, errMalformed
	}
	return marks, nil
}

// PutRoll writes that marks are proven, for the key file with the given serial and later ones.
// Even an empty roll is written. One of the log tells a run under older keys to look at the key file, and one of packs tells a copy that keys were retired.
func (l *Ledger) PutRoll(ctx context.Context, serial uint64, kind trust.RollKind, marks []trust.Mark) error {
	parts := slices.Collect(slices.Chunk(marks, maxMarks))
	if len(parts) == 0 {
		parts = append(parts, nil)
	}
	for _, part := range parts {
		var all []byte
		for _, mark := range part {
			all = append(all, mark[:]...)
		}
		name := fmt.Sprintf("%s%d-%s-%s", object.RollPrefix, serial, kind, NewID())
		if err := l.putJSON(ctx, name, rollRecord{base64.RawURLEncoding.EncodeToString(all)}); err != nil {
			return err
		}
		l.rolls.note(name)
	}
	return nil
}

// MissesARoll reports whether a listing lacks some roll that l has written or listed.
func (l *Ledger) MissesARoll(s *State) bool {
	l.rolls.mu.Lock()
	defer l.rolls.mu.Unlock()
	for name := range l.rolls.read {
		if !s.Listed(object.Parse(name)) {
			return true
		}
	}
	return false
}

// DamagedRolls returns the rolls that are lost or damaged here, and sound in other, which is a copy or the vault as its parity shows it.
func (l *Ledger) DamagedRolls(ctx context.Context, other *Ledger) (names []string, err error) {
	theirs, err := objectio.List(ctx, other.Backend, object.RollPrefix)
	for _, roll := range theirs {
		if _, err = l.readRoll(ctx, roll.Name); objectio.IsDamage(err) {
			if _, err = other.readRoll(ctx, roll.Name); err == nil {
				names = append(names, roll.Name)
			}
		}
		if objectio.IsDamage(err) {
			err = nil
		} else if err != nil {
			break
		}
	}
	return names, err
}

// MendRolls writes those again.
func (l *Ledger) MendRolls(ctx context.Context, other *Ledger) error {
	names, err := l.DamagedRolls(ctx, other)
	for i := 0; err == nil && i < len(names); i++ {
		err = other.get(ctx, names[i], func(sealed []byte) error { return l.put(ctx, names[i], sealed) })
	}
	return err
}

// ProvenOrders returns the marks of the markers and records of s that only a full key may write.
func (l *Ledger) ProvenOrders(ctx context.Context, s *State) (marks []trust.Mark, err error) {
	for _, name := range slices.Concat(s.Names(object.Forgetting), s.Names(object.Unpin), s.Names(object.Recovery)) {
		marks = append(marks, trust.MarkerMark(name))
	}
	err = l.eachOrder(ctx, s, func(_ string, made trust.Evidence, proven bool) {
		if proven {
			marks = append(marks, made.Mark)
		}
	})
	return marks, err
}

// UnprovenOrders returns, by name, those that a retired full key can have written, and that would count if they were on a roll.
// Markers that would let a stored revision go are left out: without them it merely stays.
func (l *Ledger) UnprovenOrders(ctx context.Context, s *State) (map[string]trust.Mark, error) {
	marks := map[string]trust.Mark{}
	if !l.Judge.Signed() {
		return marks, nil
	}
	for _, name := range s.doubted {
		if row := s.Row(name.Revision); name.Kind == object.Forgetting && l.Judge.OnceCounted(name.Text) && (row == nil || !row.Stored && !row.Forgotten) {
			marks[name.Text] = trust.MarkerMark(name.Text)
		}
	}
	return marks, l.eachOrder(ctx, s, func(name string, made trust.Evidence, proven bool) {
		if !proven && made.Author == trust.Full && object.KindOf(name) != object.Wait { // Without its wait, a prune's record is merely obeyed for longer.
			marks[name] = made.Mark
		}
	})
}

// eachOrder visits those records of s that only a full key may write, and that open.
func (l *Ledger) eachOrder(ctx context.Context, s *State, visit func(name string, made trust.Evidence, proven bool)) error {
	for _, name := range slices.Concat(s.Names(object.Replacement), s.Names(object.Damage), s.Names(object.Condemnation), s.Names(object.Wait)) {
		err := l.get(ctx, name, func(sealed []byte) error {
			_, made, err := l.open(name, sealed)
			if err == nil {
				err = l.Judge.CheckRecord(ctx, object.KindOf(name), made)
				visit(name, made, err == nil)
			}
			return err
		})
		if err != nil && !objectio.IsDamage(err) {
			return err
		}
	}
	return nil
}
