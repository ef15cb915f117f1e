package ledger

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// This file reads and writes the record of one revision.

// UnprovenError is ErrUnproven for a revision of a signed vault, with what that says of itself.
type UnprovenError struct{ Revision *manifest.Revision }

func (UnprovenError) Error() string { return ErrUnproven.Error() }
func (UnprovenError) Unwrap() error { return ErrUnproven }

// Load reads a revision, from c if it is there.
func (l *Ledger) Load(ctx context.Context, c *cache.Cache, row *Row) (*manifest.Revision, error) {
	if !row.Stored {
		return nil, ErrLost
	}
	if sealed := c.Read(revisionCache+row.ID, row.Size); int64(len(sealed)) == row.Size {
		if rev, err := l.OpenRevision(ctx, row, sealed); err == nil {
			return rev, nil
		}
	}
	var rev *manifest.Revision
	err := l.get(ctx, row.Name(), func(sealed []byte) (err error) {
		if rev, err = l.OpenRevision(ctx, row, sealed); err == nil {
			c.Write(revisionCache+row.ID, sealed)
		}
		return err
	})
	return rev, err
}

// Donor returns the record of a revision, byte for byte, from c or else from the copy other, which may be nil.
// Sealing it anew would pass it off as this key's. The revision is nil if neither has a sound one.
func (l *Ledger) Donor(ctx context.Context, c *cache.Cache, other *Ledger, row *Row) (rev *manifest.Revision, sealed []byte, err error) {
	sealed = c.Read(revisionCache+row.ID, 2*framing.MaxSize)
	if rev, err = l.OpenRevision(ctx, row, sealed); objectio.IsDamage(err) && other != nil {
		err = other.get(ctx, row.Name(), func(theirs []byte) (err error) {
			sealed = theirs
			rev, err = other.OpenRevision(ctx, row, sealed)
			return err
		})
	}
	if objectio.IsDamage(err) {
		return nil, nil, nil
	}
	return rev, sealed, err
}

// idOf is the id of a revision whose body has none. It leaves not even its author a way to change it.
func idOf(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:8])
}

// OpenRevision authenticates the object of a revision, and finds out whether it is proven.
func (l *Ledger) OpenRevision(ctx context.Context, row *Row, sealed []byte) (*manifest.Revision, error) {
	body, made, err := l.open(row.Name(), sealed)
	if err != nil {
		return nil, err
	}
	rev, err := manifest.ParseRevision(body)
	if err != nil {
		return nil, err
	}
	if made.Stamped {
		rev.ID = idOf(body)
	}
	if l.RowOf(rev).Name() != row.Name() {
		return nil, fmt.Errorf("%w: the revision is under another's name", crypt.ErrDamaged)
	}
	made.Current = made.Current && (made.Author == proof.Full || l.isCalled(made.Author, rev.Key))
	proven, err := l.Judge.Proven(ctx, proof.Log, made)
	if err != nil {
		return nil, err
	}
	if rev.Author, rev.Mark, rev.Unproven = made.Author, made.Mark, !proven; !proven && l.Judge.Signed() {
		return nil, UnprovenError{rev}
	}
	return rev, nil
}

// isCalled reports whether a write-only key has that name, but for the spaces that an export may have lost.
func (l *Ledger) isCalled(author uint32, name string) bool {
	return slices.ContainsFunc(l.file.Slots(), func(slot string) bool {
		return l.file.Author(slot) == author && strings.ReplaceAll(slot, " ", "") == strings.ReplaceAll(name, " ", "")
	})
}

// Claimed returns the revision, proven or not, or nil if it does not even open.
func (l Loaded) Claimed() *manifest.Revision {
	if unproven, ok := errors.AsType[UnprovenError](l.Damage); ok {
		return unproven.Revision
	}
	return l.Revision
}

// Commit writes a revision, and in a signed vault replaces its id. Everything that it names must be durable already.
func (l *Ledger) Commit(ctx context.Context, c *cache.Cache, rev *manifest.Revision) (*Row, error) {
	if l.Judge.Signed() {
		rev.ID = ""
	}
	body, err := rev.Marshal()
	if err != nil {
		return nil, err
	}
	if len(body) > framing.MaxSize {
		return nil, fmt.Errorf("the revision is over the limit of %d bytes", framing.MaxSize)
	}
	if rev.Author = l.Judge.Author(); l.Judge.Signed() {
		rev.ID = idOf(body)
	}
	row := l.RowOf(rev)
	return row, l.PutRevision(ctx, c, row, l.seal(row.Name(), body))
}

// PutRevision writes the record of a revision that is sealed already.
func (l *Ledger) PutRevision(ctx context.Context, c *cache.Cache, row *Row, sealed []byte) error {
	if !revisionName.MatchString(row.Name()) {
		return fmt.Errorf("no listing would show a revision with the sequence number %d", row.Sequence)
	}
	err := l.put(ctx, row.Name(), sealed)
	if err == nil {
		c.Write(revisionCache+row.ID, sealed)
	}
	return err
}
