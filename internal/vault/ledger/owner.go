package ledger

import (
	"context"
	"crypto/hmac"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/proof"
)

// This file holds what only a full key may write, in a vault that has had a write-only one.

// SignedPrefix starts the name of the object that shows a vault to have had a signed key file.
const SignedPrefix = Prefix + signedKind

const signedKind = "signed-"

// ErrUnproven is a record that opens, but that none of the keys with a right to it has made.
var ErrUnproven = fmt.Errorf("%w: it does not prove which key made it", crypt.ErrDamaged)

// Prove makes l sign what it writes, and judge what it reads, as the holder of its Ring from file.
func (l *Ledger) Prove(file *crypt.KeyFile) *Ledger {
	if l.file, l.Judge, l.rolls = file, proof.New(file, l.Ring), new(rolls); l.Judge != nil {
		l.Judge.Rolled = l.rolled
	}
	return l
}

// SignedName is the object under SignedPrefix.
func (l *Ledger) SignedName() string { return SignedPrefix + shortMAC(l.Ring.NameKey, "-signed", "") }

// MarkSigned writes that object.
func (l *Ledger) MarkSigned(ctx context.Context) error { return l.put(ctx, l.SignedName(), nil) }

// isOwners is true of the markers that let something go.
func isOwners(name string) bool {
	_, forgotten := Subject(name)
	return forgotten || strings.HasPrefix(name, Prefix+unpinKind) || strings.HasPrefix(name, RecoveredPrefix)
}

// ownerMarker is marker for what a write-only key must not be able to say.
func (l *Ledger) ownerMarker(stem string) (string, error) {
	switch {
	case !l.Judge.Signed():
		return l.marker(stem), nil
	case l.Ring.WriteOnly():
		return "", crypt.ErrWriteOnly
	}
	return stem + shortMAC(l.Ring.Generations[len(l.Ring.Generations)-1].ContentKey, "-marker", stem), nil
}

func (l *Ledger) putOwnerMarker(ctx context.Context, stem string) error {
	name, err := l.ownerMarker(stem)
	if err != nil {
		return err
	}
	return l.put(ctx, name, nil)
}

// counts reports whether a marker of any kind is to be believed. A write-only key cannot check the
// owner's, and need not: it deletes nothing.
func (l *Ledger) counts(ctx context.Context, name string) (bool, error) {
	switch {
	case !l.Judge.Signed() || !isOwners(name):
		return l.markerStem(name) != "", nil
	case l.Ring.WriteOnly():
		return true, nil
	}
	current, err := l.ownerMarker(name[:max(len(name)-tagDigits, 0)])
	if err != nil || hmac.Equal([]byte(name), []byte(current)) {
		return err == nil, err
	}
	return l.rolled(ctx, proof.Log, proof.MarkerMark(name))
}

// wasMarker reports whether name is an owner's marker under any keys that the vault has had.
func (l *Ledger) wasMarker(name string) bool {
	cut := max(len(name)-tagDigits, 0)
	return l.markerStem(name) != "" || slices.ContainsFunc(l.Ring.Generations, func(g crypt.Generation) bool {
		return hmac.Equal([]byte(name[cut:]), []byte(shortMAC(g.ContentKey, "-marker", name[:cut])))
	})
}

func byAnyone(context.Context, proof.Evidence) error { return nil }

// byOwner accepts a record that tells other runs what to avoid, delete or read instead.
func (l *Ledger) byOwner(ctx context.Context, made proof.Evidence) error {
	if !l.Judge.Signed() {
		return nil
	}
	proven, err := l.Judge.Proven(ctx, proof.Log, made)
	if err == nil && (!proven || made.Author != proof.Full) {
		return ErrUnproven
	}
	return err
}
