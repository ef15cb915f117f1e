package extract

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"math/rand/v2"
	"strings"
)

// A temporary name is tempStart, 8 hex digits that depend on the real name, 16 random ones,
// and tempEnd. Its length is fixed, since the real name may be as long as a name can be.
const (
	tempStart  = ".quire-"
	tempDigits = 24
	tempEnd    = ".tmp"
)

func tempPrefix(name string) string {
	return tempStart + hex.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(name))))
}

// tempName is random so that two restores at once never rename each other's unfinished file.
func tempName(name string) string {
	return tempPrefix(name) + hex.EncodeToString(binary.BigEndian.AppendUint64(nil, rand.Uint64())) + tempEnd
}

func isTemp(name string) bool {
	digits, starts := strings.CutPrefix(name, tempStart)
	digits, ends := strings.CutSuffix(digits, tempEnd)
	return starts && ends && len(digits) == tempDigits && strings.Trim(digits, "0123456789abcdef") == ""
}
