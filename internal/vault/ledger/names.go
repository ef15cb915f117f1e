package ledger

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
)

// This file holds what a job without keys can tell from names. None of it is authenticated.

// BeginPrefix starts the name of the marker that a vault gets when it is created.
const BeginPrefix = Prefix + beginKind

// IsDamageRecord reports whether name is a record of damage, which holds for no other copy.
func IsDamageRecord(name string) bool { return strings.HasPrefix(name, Prefix+damageKind) }

// SequenceOf returns the sequence number of the revision that an object is or marks, or 0.
func SequenceOf(name string) uint64 {
	parts := revisionName.FindStringSubmatch(name)
	if parts == nil {
		return 0
	}
	sequence, _ := strconv.ParseUint(parts[3], 10, 64) // The pattern admits nothing else.
	return sequence
}

// UnfinishedPrune reports whether a listing, made just after a lease was taken, shows a prune
// that has condemned objects and has not said that it is done with them, and whether it is recent.
func UnfinishedPrune(listing []backend.Object) (found, recent bool) {
	var now time.Time
	names := map[string]bool{}
	for _, o := range listing {
		if names[o.Name] = true; o.Modified.After(now) {
			now = o.Modified
		}
	}
	for _, o := range listing {
		if strings.HasPrefix(o.Name, Prefix+condemnKind) && !strings.HasSuffix(o.Name, waitSuffix) && !names[o.Name+waitSuffix] {
			found, recent = true, recent || now.Sub(o.Modified) <= LeaseLife
		}
	}
	return found, recent
}

// Phase says when a copy sends an object of the ledger, with no need of keys: 0 before the
// revisions, 1 for a revision, 2 after them, and -1 never.
func Phase(name string) int {
	rest, ok := strings.CutPrefix(name, Prefix)
	if !ok {
		return 0 // A hashed name can start with "r-" too.
	}
	switch kind, _, _ := strings.Cut(rest, "-"); kind + "-" {
	case leaseKind, clockKind, condemnKind:
		return -1
	case revisionKind:
		if strings.Contains(rest, ".") {
			return 2
		}
		return 1
	}
	return 0
}

// Subject returns the name of the revision that an object is or marks, and whether the
// object says that it was forgotten. It authenticates nothing.
func Subject(name string) (revision string, forgotten bool) {
	parts := revisionName.FindStringSubmatch(name)
	if parts == nil {
		return "", false
	}
	return strings.TrimSuffix(name, parts[5]), strings.HasPrefix(parts[5], forgottenSuffix)
}

var (
	recordName = regexp.MustCompile(`^(begin-[0-9a-f]{24}|(clock|damage|replace)-[0-9a-f]{16}|condemn-[0-9a-f]{16}(\.wait)?|lease-[0-9a-f]{16}-([0-9]+|end))$`)
	laterName  = regexp.MustCompile(`^[a-z]+(-[0-9a-z]+)*-[0-9a-f]{16,}$`)
)

// IsName reports whether Quire, in this version or a later one, could have written an object
// of the ledger under this name. A conflicted copy of one is somebody else's.
func IsName(name string) bool {
	rest, under := strings.CutPrefix(name, Prefix)
	switch kind, _, _ := strings.Cut(rest, "-"); kind + "-" {
	case revisionKind:
		return revisionName.MatchString(name)
	case pinKind, unpinKind:
		return pinName.MatchString(name)
	case beginKind, leaseKind, clockKind, condemnKind, damageKind, replaceKind:
		return under && recordName.MatchString(rest)
	}
	return under && laterName.MatchString(rest)
}

// Unverified returns the state that a listing seems to show: its revisions, with every marker taken at its word.
func Unverified(listing []backend.Object) *State {
	rows := map[string]*Row{}
	for _, object := range listing {
		addRevision(rows, object)
	}
	return &State{Rows: sortRows(rows)}
}

// Uncovered counts the revisions, and the records of forgetting and repair, that a copy has and its source lacks,
// if the source has retired a key since the copy last heard of that. No roll of the source lists them.
func Uncovered(source, copied []backend.Object) (n int) {
	inSource := map[string]bool{}
	for _, o := range source {
		inSource[o.Name] = true
	}
	for _, o := range copied {
		_, forgotten := Subject(o.Name)
		if !inSource[o.Name] && (forgotten || Phase(o.Name) == 1 || strings.HasPrefix(o.Name, Prefix+replaceKind)) {
			n++
		}
	}
	if lastRoll(source) <= lastRoll(copied) {
		return 0
	}
	return n
}

func lastRoll(listing []backend.Object) (last uint64) {
	for _, o := range listing {
		serial, _ := parseRoll(o.Name)
		last = max(last, serial)
	}
	return last
}
