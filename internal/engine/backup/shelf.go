package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

var errScratch = errors.New("a scratch file in the cache directory did not read back as it was written")

// A shelf's record is a key, and its value's offset, length and checksum.
const (
	shelfRecordSize = spill.KeySize + 8 + 4 + 4
	shelfInMemory   = 1 << 20
)

// shelf maps random keys to values of any size, on disk once there are many.
type shelf struct {
	records *spill.Table
	tempDir string
	file    *spill.File
	// tail is the values that follow the first written bytes, which are in file.
	tail    []byte
	written int64
	stuck   bool
}

func newShelf(tempDir string) *shelf {
	return &shelf{records: spill.NewTable(shelfRecordSize, tempDir), tempDir: tempDir}
}

func (s *shelf) put(key [16]byte, value []byte) {
	record := binary.LittleEndian.AppendUint64(append(make([]byte, 0, shelfRecordSize), key[:]...), uint64(s.written)+uint64(len(s.tail)))
	record = binary.LittleEndian.AppendUint32(record, uint32(len(value)))
	s.records.Add(binary.LittleEndian.AppendUint32(record, crc32.ChecksumIEEE(value)))
	if s.tail = append(s.tail, value...); len(s.tail) < shelfInMemory || s.stuck {
		return
	}
	var err error
	if s.file == nil {
		s.file, err = spill.NewFile(s.tempDir)
	}
	if err == nil {
		_, err = s.file.Write(s.tail)
	}
	if s.stuck = err != nil; !s.stuck { // With a full disk, the rest stays in memory.
		s.written, s.tail = s.written+int64(len(s.tail)), s.tail[:0]
	}
}

// get returns the last value that was put under key, or nil.
func (s *shelf) get(key [16]byte) (value []byte, err error) {
	var record []byte
	err = s.records.Find(key, func(found []byte) bool {
		record = bytes.Clone(found[spill.KeySize:])
		return true
	})
	if record == nil {
		return nil, err
	}
	offset := int64(binary.LittleEndian.Uint64(record))
	if value = make([]byte, binary.LittleEndian.Uint32(record[8:])); offset >= s.written {
		copy(value, s.tail[min(offset-s.written, int64(len(s.tail))):])
	} else if n, err := s.file.ReadAt(value, offset); n < len(value) {
		return nil, err
	}
	if crc32.ChecksumIEEE(value) != binary.LittleEndian.Uint32(record[12:]) {
		return nil, errScratch
	}
	return value, nil
}

func (s *shelf) close() {
	if s.records.Close(); s.file != nil {
		objectio.Close(s.file)
	}
}
