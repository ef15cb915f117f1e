package packs

import (
	"encoding/binary"
	"errors"
	"sync"

	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

const (
	sharedInMemory = 12 << 20
	// Past sharedOnDisk, a block is fetched again rather than fill the cache's disk.
	sharedOnDisk = 2 << 30
)

var errNotKept = errors.New("the block was not kept")

// sharedBlocks keeps the sealed blocks that a later window will need again: in memory
// while they are few, and then in a scratch file.
type sharedBlocks struct {
	tempDir func() string

	mu sync.Mutex
	// expected counts the uses still to come. A clash of keys only costs a second fetch.
	expected map[uint64]int32
	kept     map[manifest.Place]*sharedBlock
	inMemory int
	file     *spill.File
	closed   bool
}

type sharedBlock struct {
	filled sync.WaitGroup
	// holders counts the kept map, the fill, and the reads that are promised.
	holders int
	data    []byte
	// offset is where it is in the file, if length is not 0.
	offset int64
	length int
}

func newSharedBlocks(tempDir func() string) *sharedBlocks {
	return &sharedBlocks{tempDir: tempDir, expected: map[uint64]int32{}, kept: map[manifest.Place]*sharedBlock{}}
}

func placeKey(p manifest.Place) uint64 {
	return binary.LittleEndian.Uint64(p.Pack[:]) + uint64(p.Offset)
}

func (s *sharedBlocks) expect(place manifest.Place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expected[placeKey(place)]++
}

// use accounts for a window's uses of a block. It returns nil if no other window has or
// needs the block. Otherwise the first caller must fill the result, and the others read it.
func (s *sharedBlocks) use(place manifest.Place, uses int) (b *sharedBlock, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := placeKey(place)
	s.expected[key] -= int32(uses)
	b, more := s.kept[place], s.expected[key] > 0
	switch {
	case b == nil && more:
		b = &sharedBlock{holders: 2}
		b.filled.Add(1)
		s.kept[place] = b
		return b, true
	case more:
		b.holders++
	default:
		delete(s.expected, key)
		delete(s.kept, place)
	}
	return b, false
}

func (s *sharedBlocks) fill(b *sharedBlock, raw []byte, failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer b.filled.Done()
	defer s.letGo(b)
	if failure != nil || s.closed {
		return
	}
	if s.inMemory+len(raw) <= sharedInMemory {
		b.data, s.inMemory = append(bufpool.Get(len(raw))[:0], raw...), s.inMemory+len(raw)
		return
	}
	if s.file == nil {
		s.file, _ = spill.NewFile(s.tempDir())
	}
	if s.file != nil && s.file.Size() < sharedOnDisk {
		b.offset = s.file.Size()
		if _, err := s.file.Write(raw); err == nil {
			b.length = len(raw)
		}
	}
}

// read returns a copy of the block, from bufpool.Get.
func (s *sharedBlocks) read(b *sharedBlock) ([]byte, error) {
	b.filled.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.letGo(b)
	switch {
	case b.data != nil:
		return append(bufpool.Get(len(b.data))[:0], b.data...), nil
	case b.length == 0 || s.closed:
		return nil, errNotKept
	}
	raw := bufpool.Get(b.length)
	if n, _ := s.file.ReadAt(raw, b.offset); n < len(raw) {
		return nil, errNotKept
	}
	return raw, nil
}

func (s *sharedBlocks) letGo(b *sharedBlock) {
	if b.holders--; b.holders == 0 {
		s.inMemory -= len(b.data)
		bufpool.Put(b.data)
		b.data = nil
	}
}

func (s *sharedBlocks) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed = true; s.file != nil {
		objectio.Close(s.file)
	}
}
