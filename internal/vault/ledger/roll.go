package ledger

import (
	"context"
	"encoding/base64"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// A roll is a record by a current key of what retired ones had made while they counted.
const (
	rollKind = "roll-"
	// maxMarks keeps a roll well within the limit of a record.
	maxMarks = 1 << 20
)

var rollName = regexp.MustCompile(`^` + regexp.QuoteMeta(Prefix+rollKind) + `([0-9]{1,16})-([a-z]+)-[0-9a-f]{16}$`)

func parseRoll(name string) (serial uint64, kind proof.Kind) {
	if parts := rollName.FindStringSubmatch(name); parts != nil {
		serial, _ = strconv.ParseUint(parts[1], 10, 64) // The pattern admits nothing else.
		kind = proof.Kind(parts[2])
	}
	return serial, kind
}

type rollRecord struct {
	Proven string `json:"proven"`
}

// rolls is those that have been listed. Each is read when it is first needed.
type rolls struct {
	mu sync.Mutex
	// read is false for one that is yet to be, and sound has those whose marks are known.
	read, sound map[string]bool
	marks       map[proof.Mark]bool
}

func (r *rolls) note(name string) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.read == nil {
		r.read, r.sound, r.marks = map[string]bool{}, map[string]bool{}, map[proof.Mark]bool{}
	}
	r.read[name] = r.sound[name] // A damaged one may have been mended since.
}

// NoteSpareRolls lets l know of the rolls that only its Spare has.
func (l *Ledger) NoteSpareRolls(ctx context.Context) error {
	if l.Judge == nil {
		return nil
	}
	for object, err := range l.Spare.List(ctx, Prefix+rollKind) {
		if err != nil {
			return err
		}
		l.rolls.note(object.Name)
	}
	return nil
}

// rolled reports whether a roll lists a mark. One that cannot be read lists nothing: a change
// of keys that was stopped leaves such a roll.
func (l *Ledger) rolled(ctx context.Context, kind proof.Kind, mark proof.Mark) (bool, error) {
	r := l.rolls
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, read := range r.read {
		if serial, listed := parseRoll(name); read || listed != kind || serial < l.Judge.Since || r.marks[mark] {
			continue
		}
		marks, err := l.readRoll(ctx, name)
		if err != nil && !objectio.IsDamage(err) {
			return false, err
		}
		r.read[name], r.sound[name] = true, err == nil
		for one := range slices.Chunk(marks, len(mark)) {
			r.marks[proof.Mark(one)] = true
		}
	}
	return r.marks[mark], nil
}

func (l *Ledger) readRoll(ctx context.Context, name string) ([]byte, error) {
	var rec rollRecord
	err := l.getJSON(ctx, name, &rec, func(_ context.Context, made proof.Evidence) error {
		if !made.Current || made.Author != proof.Full {
			return ErrUnproven
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	marks, err := base64.RawURLEncoding.DecodeString(rec.Proven)
	if err != nil || len(marks)%len(proof.Mark{}) != 0 {
		return nil, errMalformed
	}
	return marks, nil
}

// PutRoll writes that marks are proven, for the key file with the given serial and later ones.
// Even an empty roll of the log is written, since it tells a run under older keys to look at the key file.
func (l *Ledger) PutRoll(ctx context.Context, serial uint64, kind proof.Kind, marks []proof.Mark) error {
	parts := slices.Collect(slices.Chunk(marks, maxMarks))
	if len(parts) == 0 && kind == proof.Log {
		parts = append(parts, nil)
	}
	for _, part := range parts {
		var all []byte
		for _, mark := range part {
			all = append(all, mark[:]...)
		}
		name := fmt.Sprintf("%s%s%d-%s-%s", Prefix, rollKind, serial, kind, NewID())
		if err := l.putJSON(ctx, name, rollRecord{base64.RawURLEncoding.EncodeToString(all)}); err != nil {
			return err
		}
		l.rolls.note(name)
	}
	return nil
}

// MendRolls writes again each roll that is lost or damaged here, and sound in other, which is a copy.
func (l *Ledger) MendRolls(ctx context.Context, other *Ledger, theirs *State) error {
	for _, name := range theirs.rolls {
		_, err := l.readRoll(ctx, name)
		if objectio.IsDamage(err) {
			if _, err = other.readRoll(ctx, name); err == nil {
				err = other.get(ctx, name, func(sealed []byte) error { return l.put(ctx, name, sealed) })
			}
		}
		if err != nil && !objectio.IsDamage(err) {
			return err
		}
	}
	return nil
}

// RolledAfter reports whether s shows a change that retires keys, begun after the key file with that serial.
func (s *State) RolledAfter(serial uint64) bool {
	return slices.ContainsFunc(s.rolls, func(name string) bool {
		since, _ := parseRoll(name)
		return since > serial
	})
}

// ProvenRevisions returns the marks of the proven revisions among rows whose author is wanted.
func (l *Ledger) ProvenRevisions(ctx context.Context, c *cache.Cache, rows []*Row, wanted func(author uint32) bool) (marks []proof.Mark, err error) {
	loaded, err := l.LoadAll(ctx, c, rows)
	for _, one := range loaded {
		if rev := one.Revision; rev != nil && !rev.Unproven && wanted(rev.Author) {
			marks = append(marks, rev.Mark)
		}
	}
	return marks, err
}

// ProvenOrders returns the marks of the markers and records of s that only a full key may write.
func (l *Ledger) ProvenOrders(ctx context.Context, s *State) (marks []proof.Mark, err error) {
	for _, name := range s.ownerMarkers {
		marks = append(marks, proof.MarkerMark(name))
	}
	err = l.eachOrder(ctx, s, func(_ string, made proof.Evidence, proven bool) {
		if proven {
			marks = append(marks, made.Mark)
		}
	})
	return marks, err
}

// UnprovenOrders returns, by name, those that a retired full key can have written, and that would count if they were on a roll.
// Markers that would let a stored revision go are left out: without them it merely stays.
func (l *Ledger) UnprovenOrders(ctx context.Context, s *State) (map[string]proof.Mark, error) {
	marks := map[string]proof.Mark{}
	if !l.Judge.Signed() {
		return marks, nil
	}
	for _, name := range s.doubted {
		if _, forgotten := Subject(name); forgotten && l.wasMarker(name) {
			if row := s.Row(revisionName.FindStringSubmatch(name)[4]); row == nil || !row.Stored && !row.Forgotten {
				marks[name] = proof.MarkerMark(name)
			}
		}
	}
	return marks, l.eachOrder(ctx, s, func(name string, made proof.Evidence, proven bool) {
		if !proven && made.Author == proof.Full {
			marks[name] = made.Mark
		}
	})
}

// eachOrder visits those records of s that only a full key may write, and that open.
func (l *Ledger) eachOrder(ctx context.Context, s *State, visit func(name string, made proof.Evidence, proven bool)) error {
	for _, name := range slices.Concat(s.Replacements, s.Damage, s.Condemnations, s.waits) {
		err := l.getJSON(ctx, name, new(struct{}), func(ctx context.Context, made proof.Evidence) error {
			err := l.byOwner(ctx, made)
			visit(name, made, err == nil)
			return err
		})
		if err != nil && !objectio.IsDamage(err) {
			return err
		}
	}
	return nil
}
