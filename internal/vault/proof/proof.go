// Package proof tells what a vault's present keys have made from what merely opens. Whoever has
// an index key can seal a record or a table, and a write-only key or a retired one has that.
package proof

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
	"github.com/quire-backup/quire/internal/vault/framing"
)

// Full is the author of whatever a full key makes.
const Full = 0

// Mark stands for one object, with its contents and its author, on a roll.
type Mark [16]byte

// Kind is what a roll lists. Packs are many and matter only to a backup, so they have rolls of their own.
type Kind string

// The kinds.
const (
	Log   Kind = "log"
	Packs Kind = "packs"
)

// Evidence is what an object shows of its making.
type Evidence struct {
	// Author is the object's own word, until it is proven.
	Author uint32
	// Stamped is set if it bears a signature, and Current if a key that the vault has now made it.
	Stamped, Current bool
	Mark             Mark
}

// Judge holds objects against one key file. A nil Judge is that of a vault that has never
// retired a key: it signs nothing, and all that opens is proven.
type Judge struct {
	signer *crypt.Signer
	// recent opens what the generations have sealed that still count, in a vault that is not signed.
	recent *crypt.Blocks
	// Since is the lowest serial of a roll that counts.
	Since uint64
	// Rolled reports whether a roll lists a mark.
	Rolled func(context.Context, Kind, Mark) (bool, error)
}

// New returns the judge for whoever has unlocked ring from file.
func New(file *crypt.KeyFile, ring *crypt.Keyring) *Judge {
	j := &Judge{signer: file.Signer(ring)}
	for i, g := range slices.Backward(ring.Generations) {
		if j.Since = g.Since; j.Since > 0 {
			j.recent = crypt.NewBlocks(&crypt.Keyring{NameKey: ring.NameKey, Generations: ring.Generations[i:]}, crypt.IndexBlock)
			break
		}
	}
	if j.signer == nil && j.recent == nil {
		return nil
	}
	return j
}

// Signed reports whether the vault has ever had a write-only key.
func (j *Judge) Signed() bool { return j != nil && j.signer != nil }

// Author is that of the key in use.
func (j *Judge) Author() uint32 {
	if !j.Signed() {
		return Full
	}
	return j.signer.Author()
}

// Trusts reports whether a backup under the key in use may build on what author has made.
func (j *Judge) Trusts(author uint32) bool { return author == Full || author == j.Author() }

func claim(name string, author uint32, body []byte) []byte {
	sum := sha256.Sum256(body)
	return append(binary.LittleEndian.AppendUint32(varint.AppendString(nil, name), author), sum[:]...)
}

func markOf(claim []byte) Mark {
	sum := sha256.Sum256(claim)
	return Mark(sum[:])
}

// MarkerMark is the Mark of an object that is only a name.
func MarkerMark(name string) Mark { return markOf(claim(name, Full, nil)) }

// Stamp returns the author and the signature that go with body, or nil in a vault that is not signed.
func (j *Judge) Stamp(name string, body []byte) []byte {
	if !j.Signed() {
		return nil
	}
	return append(binary.LittleEndian.AppendUint32(nil, j.Author()), j.signer.Sign(claim(name, j.Author(), body))...)
}

// Examine looks at the body and any stamp that were opened from sealed, which starts with a stored block.
func (j *Judge) Examine(name string, body, stamp, sealed []byte) Evidence {
	if j == nil && stamp == nil {
		return Evidence{Current: true, Mark: markOf(claim(name, Full, body))}
	}
	var e Evidence
	if stamp != nil {
		e.Author, e.Stamped = binary.LittleEndian.Uint32(stamp), true
	}
	claimed := claim(name, e.Author, body)
	switch e.Mark = markOf(claimed); {
	case j.Signed():
		e.Current = stamp != nil && j.signer.Verify(e.Author, claimed, stamp[len(stamp)-ed25519.SignatureSize:])
	case stamp == nil:
		length, _ := framing.BlockLength(sealed)
		_, _, err := framing.OpenBlock(j.recent, bytes.Clone(sealed[:length]), nil)
		e.Current = err == nil
	}
	return e
}

// Proven reports whether a current key made the object, or a roll lists it.
func (j *Judge) Proven(ctx context.Context, kind Kind, e Evidence) (bool, error) {
	if e.Current || j == nil {
		return e.Current, nil
	}
	return j.Rolled(ctx, kind, e.Mark)
}
