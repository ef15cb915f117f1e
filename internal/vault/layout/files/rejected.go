package files

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// surelyFits is a number of elements that no store is suspected of finding too many.
const surelyFits = 7

// elements is the number in the name of path's object, which alone decides that name's length.
func elements(path string) int { return min(strings.Count(path, "/")+1, 30) }

// shortPath is what a file is stored under if its own path makes too long a name. To the format
// it is a file that has moved since. A recovery with no index finds it at the top of its folder,
// called by as much of its path as a file's name can hold.
func shortPath(path string) string {
	folder, rest, _ := strings.Cut(path, "/")
	if !strings.Contains(rest, "/") {
		return path
	}
	const longest = 200
	name := strings.ReplaceAll(rest, "/", "%2F")
	if len(name) > longest {
		name = fmt.Sprintf("%.8x~%s", sha256.Sum256([]byte(rest)), strings.ToValidUTF8(name[len(name)-longest:], ""))
	}
	return folder + "/" + name
}

// Forgive implements layout.Forgiving.
func (b *batch) Forgive(again bool) {
	b.rejected, b.again = map[*manifest.Entry]layout.Rejection{}, again
}

// Rejected implements layout.Forgiving.
func (b *batch) Rejected() map[*manifest.Entry]layout.Rejection { return b.rejected }

// pathFor returns the path to store e under, given its own.
func (b *batch) pathFor(own string, e *manifest.Entry) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	// An entry that is being repaired shows what it needed before.
	former := e.Content.Object.Path
	if b.again || b.tooLong > 0 && elements(own) >= b.tooLong || former != "" && elements(former) == 2 && elements(own) > surelyFits {
		return shortPath(own)
	}
	return own
}

// outcome notes how an object fared, and reports whether its failure is its own.
func (b *batch) outcome(e *manifest.Entry, own, path string, size int64, err error) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	untried := elements(own) > b.fits
	if err == nil {
		if b.fits = max(b.fits, elements(path)); b.again && untried && path != own && (b.tooLong == 0 || elements(own) < b.tooLong) {
			b.tooLong = elements(own)
		}
		return false
	}
	// Some stores answer a long name as if they were down. The second try tells: if a short
	// name fares no better, they are.
	general := slices.ContainsFunc([]error{backend.ErrFull, backend.ErrDenied, backend.ErrNoBucket}, func(kind error) bool { return errors.Is(err, kind) })
	suspect := untried && elements(path) > surelyFits && !general
	if b.rejected == nil || !suspect && !errors.Is(err, backend.ErrRejected) {
		return false
	}
	// A large file is not sent twice unless its name may be to blame.
	b.rejected[e] = layout.Rejection{Err: err, Again: !b.again && path != shortPath(path) && (untried || size <= backend.MaxPut)}
	return true
}
