// Package parity lets a vault heal itself. Contents are covered in groups by Reed-Solomon
// rows, and the log and the index by a spare copy of each object. It works on stored bytes
// and needs no key, so whatever it heals is still to be authenticated by its reader.
//
// A Guard covers objects as they are written, a Healer reads them as they were, and a
// Keeper brings the cover up to date. docs/format.md has the format.
package parity

import (
	"context"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// The least and the most that can be asked for, in percent of the contents.
const Least, Most = 2, 50

const (
	own = ".quire/"
	// Prefix is where groups are, and SparePrefix where the spare copies are.
	Prefix      = own + "parity/"
	SparePrefix = own + "spare/"

	feature = "parity="
)

// Percent returns how much parity the features in a key file ask for, or 0.
func Percent(requires []string) int {
	for _, item := range requires {
		text, ours := strings.CutPrefix(item, feature)
		if percent, _ := strconv.Atoi(text); ours && percent >= Least && percent <= Most {
			return percent
		}
	}
	return 0
}

// Requiring returns the features with those that Percent knows replaced, or for 0 removed.
func Requiring(requires []string, percent int) []string {
	requires = slices.DeleteFunc(slices.Clone(requires), func(item string) bool { return Percent([]string{item}) > 0 })
	if percent > 0 {
		requires = append(requires, feature+strconv.Itoa(percent))
	}
	return requires
}

var groupName = regexp.MustCompile(`^` + regexp.QuoteMeta(Prefix) + `[0-9a-f]{2}/[0-9a-f]{32}(\.[0-9]{1,2})?$`)

// IsName reports whether name is that of a group's header or of some of its rows.
func IsName(name string) bool { return groupName.MatchString(name) }

// HeaderOf returns the name of the header that an object under Prefix is or belongs to.
func HeaderOf(name string) string { return strings.TrimSuffix(name, path.Ext(path.Base(name))) }

// IsContents reports whether one of a vault's objects is covered by groups.
func IsContents(name string) bool {
	return !strings.HasPrefix(name, ".") || strings.HasPrefix(name, packfile.ContentPrefix)
}

// hasSpare is true of the objects on which everything hangs. The key file has its own record.
func hasSpare(name string) bool {
	return strings.HasPrefix(name, packfile.IndexPrefix) ||
		strings.HasPrefix(name, ledger.Prefix) && ledger.Phase(name) >= 0 && !ledger.IsDamageRecord(name)
}

// SpareOf returns the name of an object's spare copy.
func SpareOf(name string) string { return SparePrefix + strings.TrimPrefix(name, own) }

// Original is the reverse of SpareOf.
func Original(spare string) (string, bool) {
	rest, ok := strings.CutPrefix(spare, SparePrefix)
	return own + rest, ok
}

func damaged(what string) error { return fmt.Errorf("%w: %s", crypt.ErrDamaged, what) }

// list returns the objects under some prefixes, by name.
func list(ctx context.Context, b backend.Backend, prefixes ...string) (map[string]backend.Object, error) {
	all := map[string]backend.Object{}
	for _, prefix := range prefixes {
		for o, err := range b.List(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			all[o.Name] = o
		}
	}
	return all, nil
}
