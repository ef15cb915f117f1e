package trust

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
)

// ErrUnproven is a record that opens, but that none of the keys with a right to it has made.
var ErrUnproven = fmt.Errorf("%w: it does not prove which key made it", crypt.ErrDamaged)

// needsFullKey is true of the kinds that let something go, or tell other runs what to read.
func (j *Judge) needsFullKey(kind object.Kind) bool {
	return j.Signed() && kind.Rules().Writer == object.FullKey
}

// Marker completes the name of a marker. One that needs a full key is made with the content key, which a write-only key lacks.
func (j *Judge) Marker(kind object.Kind, stem string) (string, error) {
	last := j.ring.Generations[len(j.ring.Generations)-1]
	switch {
	case !j.needsFullKey(kind):
		return stem + Tag(last.IndexKey, "-marker", stem), nil
	case j.ring.WriteOnly():
		return "", crypt.ErrWriteOnly
	}
	return stem + Tag(last.ContentKey, "-marker", stem), nil
}

// MarkerCounts reports whether a marker is believed. A write-only key cannot check a full key's
// markers, and need not: it deletes nothing.
func (j *Judge) MarkerCounts(ctx context.Context, marker object.Name) (bool, error) {
	switch {
	case !j.needsFullKey(marker.Kind):
		return slices.ContainsFunc(j.ring.Generations, func(g crypt.Generation) bool { return madeWith(g.IndexKey, marker.Text) }), nil
	case j.ring.WriteOnly(), madeWith(j.ring.Generations[len(j.ring.Generations)-1].ContentKey, marker.Text):
		return true, nil
	}
	return j.rolls(ctx, Log, MarkerMark(marker.Text))
}

// OnceCounted reports whether any key that the vault has had made a marker. The owner may vouch for such a one.
func (j *Judge) OnceCounted(marker string) bool {
	return slices.ContainsFunc(j.ring.Generations, func(g crypt.Generation) bool {
		return madeWith(g.IndexKey, marker) || madeWith(g.ContentKey, marker)
	})
}

// OnceByFullKey reports whether a key that could write such a marker at the time has made it.
func (j *Judge) OnceByFullKey(marker string) bool {
	return slices.ContainsFunc(j.ring.Generations, func(g crypt.Generation) bool {
		return madeWith(g.ContentKey, marker) || !j.Signed() && madeWith(g.IndexKey, marker)
	})
}

// CheckRecord returns ErrUnproven for a record that is not obeyed. Revisions have CheckRevision.
func (j *Judge) CheckRecord(ctx context.Context, kind object.Kind, made Evidence) (err error) {
	proven := made.Current
	switch {
	case kind == object.Roll: // No roll proves another.
	case !j.needsFullKey(kind):
		return nil
	default:
		proven, err = j.Proven(ctx, Log, made)
	}
	if err == nil && (!proven || made.Author != Full) {
		return ErrUnproven
	}
	return err
}

// RollCounts is false for a roll from before the last rekey, whose author no longer proves anything.
func (j *Judge) RollCounts(roll object.Name) bool { return roll.Number >= j.since }

// UnprovenError is ErrUnproven for a revision of a signed vault, with what that says of itself.
type UnprovenError struct{ Revision *manifest.Revision }

func (UnprovenError) Error() string { return ErrUnproven.Error() }
func (UnprovenError) Unwrap() error { return ErrUnproven }

// CheckRevision notes in rev who made it, and whether that is proven. In a signed vault, one that is not is damaged.
func (j *Judge) CheckRevision(ctx context.Context, rev *manifest.Revision, made Evidence) error {
	made.Current = made.Current && (made.Author == Full || j.isCalled(made.Author, rev.Key))
	proven, err := j.Proven(ctx, Log, made)
	if rev.Author, rev.Mark, rev.Unproven = made.Author, made.Mark, !proven; made.Author == Full {
		rev.Author = rev.Rewrite.Author // A rewrite is trusted no more than what it was made from.
	}
	if made.Author != Full || !proven {
		rev.Rewrite = manifest.Rewrite{}
	}
	if err == nil && !proven && j.Signed() {
		return UnprovenError{rev}
	}
	return err
}

// isCalled reports whether a write-only key has that name, but for the spaces that an export may have lost.
func (j *Judge) isCalled(author uint32, name string) bool {
	return slices.ContainsFunc(j.file.Slots(), func(slot string) bool {
		return j.file.Author(slot) == author && strings.ReplaceAll(slot, " ", "") == strings.ReplaceAll(name, " ", "")
	})
}

// MayReuse reports whether a backup may take, unread, what author has stored. Another write-only key could have planted a false block.
func (j *Judge) MayReuse(author uint32) bool { return author == Full || author == j.Author() }

// MayBuildOn reports whether a backup may carry contents over from rev unread. Another write-only key could
// have given false ones a file's size and date, also in the label from which a revision was recovered.
func (j *Judge) MayBuildOn(rev *manifest.Revision) bool {
	return !rev.Unproven && j.MayReuse(rev.Author) && (!j.Signed() || !manifest.WasRecovered(rev))
}

// MayStandIn reports whether a pack may be the reason to delete another that holds the same piece. A full key's always may.
// Any other never takes the place of a full key's, or of one that was there before it.
func MayStandIn(staying, going uint32, stayingIsEarlier bool) bool {
	return staying == Full || going != Full && stayingIsEarlier
}

// TableCopyInTime reports whether the copy of a pack's table that no full key has signed may count, by the store's dates of the two.
func TableCopyInTime(copied, pack time.Time) bool { return !copied.After(pack) }

// Retired returns the test for the authors whose work a change of keys leaves without proof, or nil if there are none.
func Retired(old, changed *crypt.KeyFile, rekeyed bool) func(author uint32) bool {
	if rekeyed || changed.Signed() != old.Signed() {
		return func(uint32) bool { return true }
	}
	for _, name := range old.Slots() {
		if removed := old.Author(name); removed != Full && changed.Author(name) != removed {
			return func(author uint32) bool { return author == removed }
		}
	}
	return nil
}

// Owner is the public key that has signed a key file, or "".
func Owner(file *crypt.KeyFile) string {
	if owners := file.Owners(); len(owners) > 0 {
		return owners[len(owners)-1]
	}
	return ""
}

// Follows reports whether owner, or one that it has handed over to, has signed file. Any file follows "".
func Follows(file *crypt.KeyFile, owner string) bool {
	return owner == "" || slices.Contains(file.Owners(), owner)
}

// Succeeds reports whether one key file can be a later state of another. Only unlocking both shows that it kept all keys.
func Succeeds(later, earlier *crypt.KeyFile) bool {
	return later.Vault == earlier.Vault && later.Serial > earlier.Serial && Follows(later, Owner(earlier))
}

// Branches reports whether one key file can be from a later time than another, and come from the same first keys.
// It need not keep that one's keys: two changes may have crossed, or someone may have gone on from an older file.
func Branches(later, earlier *crypt.KeyFile) bool {
	return later.Vault == earlier.Vault && later.Serial > earlier.Serial && (!earlier.Signed() || Follows(later, earlier.Owners()[0]))
}

// MayHaveOtherKeys reports whether another key file of the vault may hold keys that ring, from file, lacks. That is so if file is the older one.
func MayHaveOtherKeys(other, file *crypt.KeyFile, ring *crypt.Keyring) bool {
	if other.Vault != file.Vault {
		return false
	}
	if file.Signed() {
		return Follows(other, file.Owners()[0]) && !Follows(file, Owner(other))
	}
	for n := range ring.Generations {
		if other.SealedBy(&crypt.Keyring{NameKey: ring.NameKey, Generations: ring.Generations[:n+1]}) {
			return false
		}
	}
	return true
}

// Unsigned is what is wrong with a key file that lacks the signature which the vault is known to have had.
const Unsigned = "its key file has lost the signature that keeps write-only keys in their place"

// KeyFileDoubt holds a key file against the owners that a machine has seen at a location, by vault. It says what is wrong,
// or returns "". A machine that has used a write-only key takes no other vault there: whoever has that passphrase could make one.
func KeyFileDoubt(file *crypt.KeyFile, owners map[string]string, usedWriteOnly bool) string {
	switch owner, known := owners[file.Vault]; {
	case !known && usedWriteOnly:
		return "it is not the vault that this machine has used there with a write-only key"
	case Follows(file, owner):
		return ""
	case !file.Signed():
		return Unsigned
	}
	return "its key file is not signed by the keys that this machine has seen"
}
