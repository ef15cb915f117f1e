package history

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// enoughProof is how many replaced objects are told from their rightful versions by reading both.
// After that, one that the listing cannot vouch for counts as replaced too.
const enoughProof = 8

// Change is an object that someone has hidden, or replaced with something else.
type Change struct {
	Rightful bucket.Version
	When     time.Time
}

// Changes are by name.
type Changes map[string]Change

// Survey is one look at all versions of a vault.
type Survey struct {
	// Recovered is when the vault was last taken back in time, or zero.
	Recovered time.Time
	// Changes leaves out the key file, which Quire replaces itself.
	Changes Changes
	// Superseded has the names whose older versions are of no use: all that have some, but for lasting ones that are in order.
	Superseded ledger.Keys
	// SetAside has those that the last recovery left hidden, and that nobody has touched since.
	SetAside ledger.Keys
	// Restored has the objects that have been hidden or replaced, and are back as they were.
	Restored []bucket.Version
}

// Survey looks at the bucket as it was at until. The ledger may be nil. Visit, which may be too,
// is given the versions that hold each lasting object: the rightful one, and then the current one if that is a copy of it.
func (b *Bucket) Survey(ctx context.Context, l *ledger.Ledger, until time.Time, visit func([]bucket.Version)) (_ *Survey, err error) {
	s, proven := &Survey{Changes: Changes{}, Superseded: ledger.Keys{}, SetAside: ledger.Keys{}}, 0
	dated := 0
	if s.Recovered, err = l.LastRecovery(ctx, b, until); err != nil {
		return nil, err
	}
	for h, err := range b.Histories(ctx, "") {
		if err != nil {
			return nil, err
		}
		name := h[0].Name
		if len(h) > 1 || h[0].Marker {
			s.Superseded[ledger.KeyOf(name)] = true
		}
		if h[0].Marker && !h[0].Modified.After(s.Recovered) {
			s.SetAside[ledger.KeyOf(name)] = true
		}
		h = h.Until(until)
		rightful, top := h.Rightful(s.Recovered), h.Current()
		if rightful == nil || name == object.KeyFileName || !Lasting(name) {
			continue
		}
		sound := Same(top, rightful)
		// Equal bytes have no digest on B2 if they came in parts, and different ones on S3 under some kinds of encryption.
		if !sound && top != nil && top.Size == rightful.Size && proven < enoughProof {
			if sound, err = b.equal(ctx, *top, *rightful); err != nil {
				return nil, err
			} else if !sound {
				proven++
			}
		}
		// A repair may have written over a spare that was false from the start.
		if !sound && top != nil && object.Parse(name).IsSpare && proven < enoughProof {
			if sound, err = b.isTrueSpare(ctx, *top, s.Changes); err != nil {
				return nil, err
			} else if sound {
				rightful = top
			} else {
				proven++
			}
		}
		if sound {
			delete(s.Superseded, ledger.KeyOf(name))
		}
		holders := []bucket.Version{*rightful}
		if sound && top.ID != rightful.ID {
			holders = append(holders, *top)
		} else if !sound && !isWithdrawal(top) {
			began, err := b.harmBegan(ctx, h, rightful, &dated)
			if err != nil {
				return nil, err
			}
			s.Changes[name] = Change{*rightful, began}
		}
		if sound && len(h) > 1 {
			s.Restored = append(s.Restored, *top)
		}
		if visit != nil {
			visit(holders)
		}
	}
	return s, nil
}

// isWithdrawal is true of the empty version with which Quire takes back a key record that it may not delete.
func isWithdrawal(v *bucket.Version) bool {
	return v != nil && !v.Marker && v.Size == 0 && strings.HasPrefix(v.Name, object.KeysPrefix)
}

// harmBegan dates the first version above the rightful one that is not Quire's own, as that of a retried upload is.
// A recovery to too early a time would set true revisions aside, while one to too late a time is refused. So once
// enoughProof objects have been dated by reading, a version of the right size passes for Quire's.
func (b *Bucket) harmBegan(ctx context.Context, h History, rightful *bucket.Version, dated *int) (time.Time, error) {
	i := slices.IndexFunc(h, func(v bucket.Version) bool { return !v.Marker && Same(&v, rightful) }) - 1
	for ; i > 0 && !h[i].Marker && (h[i].Size == rightful.Size || isWithdrawal(&h[i])); i-- {
		if isWithdrawal(&h[i]) || *dated >= enoughProof || object.Parse(h[i].Name).IsSpare || bucket.IsArchiveClass(h[i].Class) {
			continue
		}
		if same, err := b.equal(ctx, h[i], *rightful); err != nil || !same {
			*dated++
			return h[i].Modified, err
		}
	}
	return h[i].Modified, nil
}

// equal compares two versions of one size, and first their starts. What it may not read is not known to be equal.
func (b *Bucket) equal(ctx context.Context, x, y bucket.Version) (bool, error) {
	const start = 4 << 10
	for _, length := range []int64{start, -1} {
		var sums [2][]byte
		for i, v := range []bucket.Version{x, y} {
			hash := sha256.New()
			err := b.readInto(ctx, hash, v, length)
			if errors.Is(err, backend.ErrDenied) || errors.Is(err, backend.ErrArchived) {
				return false, nil
			} else if err != nil {
				return false, err
			}
			sums[i] = hash.Sum(nil)
		}
		if same := bytes.Equal(sums[0], sums[1]); !same || x.Size <= start {
			return same, nil
		}
	}
	return true, nil
}

// isTrueSpare reports whether v is the spare of what its original holds, and that is not among changes. An original is listed before its spare.
func (b *Bucket) isTrueSpare(ctx context.Context, v bucket.Version, changes Changes) (bool, error) {
	original := object.Original(v.Name)
	if _, changed := changes[original]; changed {
		return false, nil
	}
	var found bytes.Buffer
	wanted, err := parity.SpareFor(ctx, b, original)
	if err == nil && v.Size == int64(len(wanted)) {
		err = b.readInto(ctx, &found, v, -1)
	}
	if objectio.IsDamage(err) || errors.Is(err, backend.ErrDenied) {
		return false, nil
	}
	return bytes.Equal(found.Bytes(), wanted), err
}

func (b *Bucket) readInto(ctx context.Context, w io.Writer, v bucket.Version, length int64) error {
	body, err := b.Read(ctx, v, 0, length)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(w, body)
	return err
}

// TamperedError says that someone has hidden or replaced objects, and when that began. It is crypt.ErrDamaged.
type TamperedError struct {
	Objects int
	First   time.Time
}

func (e TamperedError) Error() string {
	return fmt.Sprintf("someone has hidden or replaced %s, the first at %s, and the bucket still has what was there before",
		human.Count(e.Objects, "object"), Stamp(e.First))
}

func (TamperedError) Unwrap() error { return crypt.ErrDamaged }

// Err sums the changes up.
func (c Changes) Err() TamperedError {
	e := TamperedError{len(c), ledger.EndOfTime}
	for _, change := range c {
		if change.When.Before(e.First) {
			e.First = change.When
		}
	}
	return e
}

// Undone returns base, for reading alone, with the rightful version of each object that was changed.
func (b *Bucket) Undone(base backend.Backend, changes Changes) backend.Backend {
	return undone{readOnly{base}, b, changes}
}

type undone struct {
	readOnly
	bucket  *Bucket
	changes Changes
}

func (u undone) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if c, changed := u.changes[name]; changed {
		return u.bucket.Read(ctx, c.Rightful, offset, length)
	}
	return u.live.Get(ctx, name, offset, length)
}

func (u undone) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		for o, err := range u.live.List(ctx, prefix) {
			if _, changed := u.changes[o.Name]; !changed && !yield(o, err) || err != nil {
				return
			}
		}
		for name, c := range u.changes {
			if strings.HasPrefix(name, prefix) && !yield(c.Rightful.Object, nil) {
				return
			}
		}
	}
}
