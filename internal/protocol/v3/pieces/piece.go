// Package pieces keeps a vault on a v3 server that can only receive files.
//
// Such a server has one flat folder, short names, a size limit, and may overwrite a file
// before it has all of the new one. So each object goes as one or more pieces, each under a
// name that is never used for other bytes, with a label that says where it belongs.
package pieces

import (
	"bufio"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

const (
	// MaxSize is the most of an object in one piece. One server takes no packet over 16 MiB.
	MaxSize  = backend.MaxPut
	format   = 1
	maxLabel = 4096
)

// fileName matches the end of a piece's name; one server puts the user's name before it.
// The first number stands for the vault, and the second for the label.
var fileName = regexp.MustCompile(`(?i)quire-([0-9a-f]{12})-[0-9a-f]{32}\.piece$`)

// label is the first line of a piece, as JSON. Length bytes of the object follow it.
type label struct {
	Format int `json:"quire_piece"`
	// Vault is USER@NAME, since one server keeps all users' files together.
	Vault  string `json:"vault"`
	Object string `json:"object"`
	// Version is the same for the pieces of one upload, and larger for a later one.
	Version int64 `json:"version"`
	Size    int64 `json:"size"`
	Offset  int64 `json:"offset"`
	Length  int64 `json:"length"`
}

func (l label) line() []byte {
	line, _ := json.Marshal(l) // strings and numbers always encode
	return append(line, '\n')
}

func nameFor(vault string, line []byte) string {
	return fmt.Sprintf("quire-%.6x-%.16x.piece", sha256.Sum256([]byte(vault)), sha256.Sum256(line))
}

// readLabel reads the label of the piece in the named file, and returns its length too.
func readLabel(r io.Reader, file string) (label, int64, error) {
	var l label
	line, err := bufio.NewReaderSize(r, maxLabel).ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return l, 0, err
	}
	if err != nil || json.Unmarshal(line, &l) != nil || !strings.HasSuffix(strings.ToLower(file), nameFor(l.Vault, line)) {
		return l, 0, errors.New("its label is damaged")
	}
	if l.Format != format {
		return l, 0, fmt.Errorf("it is in format %d, which needs a newer Quire", l.Format)
	}
	if l.Offset < 0 || l.Length < 0 || l.Size < l.Offset || l.Length > l.Size-l.Offset || l.Length > math.MaxUint32 {
		return l, 0, errors.New("its label has impossible sizes")
	}
	return l, int64(len(line)), contract.CheckName(l.Object)
}
