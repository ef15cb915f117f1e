package syncretism

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path"
	"strings"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

const (
	recordSize = 56
	endName    = "done"
	// modeRegular is S_IFREG.
	modeRegular = 0o100000
)

type digest [32]byte

// record is the second message of an entry.
type record struct {
	Size, Mtime, Mode uint64
	Digest            digest
}

// entry describes one file. Its path is relative, with '/' between elements.
type entry struct {
	path string
	record
}

func describe(path string, info fs.FileInfo) entry {
	mode := modeRegular | uint64(info.Mode().Perm())
	for i, special := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if info.Mode()&special != 0 {
			mode |= 0o1000 << i
		}
	}
	return entry{path, record{Size: uint64(info.Size()), Mtime: uint64(info.ModTime().Unix()), Mode: mode}}
}

func (r record) encode() []byte {
	b := make([]byte, 0, recordSize)
	for _, n := range [...]uint64{r.Size, r.Mtime, r.Mode} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, r.Digest[:]...)
}

func decodeRecord(b [recordSize]byte) record {
	u64 := binary.BigEndian.Uint64
	return record{u64(b[0:]), u64(b[8:]), u64(b[16:]), digest(b[24:])}
}

func sendEntry(conn *wire.Conn, e entry) error {
	if err := conn.Send([]byte(e.path)); err != nil {
		return err
	}
	return conn.Send(e.encode())
}

func sendEnd(conn *wire.Conn) error {
	if err := sendEntry(conn, entry{path: endName}); err != nil {
		return err
	}
	return conn.Flush()
}

// receiveEntry returns the next entry, or more == false at the end mark.
func receiveEntry(conn *wire.Conn) (e entry, more bool, err error) {
	name, err := conn.Receive(maxPath)
	if err != nil {
		return entry{}, false, err
	}
	e.path = string(name)
	b, err := conn.ReceiveExactly(recordSize)
	if err != nil {
		return entry{}, false, err
	}
	e.record = decodeRecord([recordSize]byte(b))
	switch {
	case e == entry{path: endName}:
		return entry{}, false, nil
	case !staysInside(e.path):
		return entry{}, false, fmt.Errorf("the other end named %q, which is not a path inside the directory", e.path)
	case e.Size > math.MaxInt64:
		return entry{}, false, fmt.Errorf("the other end gave %q the impossible size %d", e.path, e.Size)
	}
	return e, true, nil
}

// staysInside is fs.ValidPath for names that need not be UTF-8.
func staysInside(name string) bool {
	return name != "." && fs.ValidPath(strings.ToValidUTF8(name, "?")) && !strings.ContainsRune(name, 0)
}

// carriable says why an original program would abort on a path, if it would.
func carriable(name string) error {
	// The original client writes to the path plus this, in a buffer of 1024 bytes.
	const suffix = len(".tmp")
	switch {
	case strings.ContainsFunc(name, func(r rune) bool { return r < ' ' || r > '~' }):
		return errors.New("the protocol carries only names in printable ASCII")
	case strings.Contains(name, "../"):
		return errors.New("the protocol cannot carry a directory whose name ends in two dots")
	case len(name)+suffix >= 1024, len(path.Base(name))+suffix > 255:
		return errors.New("the name is too long for the protocol")
	}
	return nil
}
