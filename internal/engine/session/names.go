package session

import (
	"regexp"
	"strings"

	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// OwnPrefix starts the name of every object but the key file and a files vault's contents.
const OwnPrefix = ".quire/"

var (
	keyRecordName = regexp.MustCompile(`^[0-9]+-[0-9a-f]{32}$`)
	// spreadName is that of a pack, and of whatever a later version keeps in the same way.
	spreadName = regexp.MustCompile(`^[a-z]+/[0-9a-f]{2}/[0-9a-f]{32}$`)
)

// IsOurs reports whether Quire could have written an object of this name. Whatever else
// lies in a vault, such as a server's thumbnails or a conflicted copy, is somebody else's.
func IsOurs(name string) bool {
	rest, own := strings.CutPrefix(name, OwnPrefix)
	switch original, isSpare := parity.Original(name); {
	case isSpare:
		return !strings.HasPrefix(original, parity.SparePrefix) && IsOurs(original)
	case !own:
		return name == keystore.Name || files.IsObject(name)
	case strings.HasPrefix(name, ledger.Prefix):
		return ledger.IsName(name)
	case strings.HasPrefix(name, keystore.RecordPrefix):
		return keyRecordName.MatchString(name[len(keystore.RecordPrefix):])
	}
	return name == ReserveName || parity.IsName(name) || spreadName.MatchString(rest)
}

// isLitter is true of what systems and servers leave in any directory or on any disk,
// and of what a trial of the store could not delete.
func isLitter(name string) bool {
	for element := range strings.SplitSeq(strings.ToLower(name), "/") {
		switch element {
		case "lost+found", ".ds_store", "thumbs.db", "desktop.ini", ".bzempty", ".fseventsd", ".spotlight-v100",
			".trashes", ".temporaryitems", "system volume information", "$recycle.bin", "",
			"@eadir", "#recycle", "@recycle", ".@__thumb", ".dav", ".appledouble", ".stfolder", ".directory":
			return true
		}
		if strings.HasPrefix(element, "._") || strings.HasPrefix(name, contract.ScratchPrefix) {
			return true
		}
	}
	return false
}
