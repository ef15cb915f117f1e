package spill

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"iter"
	"math/bits"
	"slices"
)

const (
	recordsPerRead = 64
	keysPerWord    = 4
	ioSize         = 64 << 10
)

// run is records on disk, sorted by key.
type run struct {
	file              io.ReaderAt
	closeFile         func() error
	recordSize, count int
	// starts has the first eight bytes of every recordsPerRead-th key.
	starts []uint64
	// filter is a Bloom filter that keeps each key in one word. It answers
	// nearly every look-up of an absent key.
	filter  []uint64
	scratch []byte
}

func newRun(file io.ReaderAt, closeFile func() error, recordSize, room int) *run {
	return &run{
		file: file, closeFile: closeFile, recordSize: recordSize,
		filter: make([]uint64, room/keysPerWord+1), scratch: make([]byte, recordsPerRead*recordSize),
	}
}

func (r *run) close() {
	_ = r.closeFile() // Nothing was written that is still needed.
}

func (r *run) filterBits(key []byte) (word *uint64, mask uint64) {
	i, _ := bits.Mul64(binary.BigEndian.Uint64(key), uint64(len(r.filter)))
	for _, b := range key[8:14] {
		mask |= 1 << (b & 63)
	}
	return &r.filter[i], mask
}

// note accounts for the run's next record.
func (r *run) note(record []byte) bool {
	if r.count%recordsPerRead == 0 {
		r.starts = append(r.starts, binary.BigEndian.Uint64(record))
	}
	word, mask := r.filterBits(record)
	*word |= mask
	r.count++
	return true
}

func (r *run) find(key [KeySize]byte, found func([]byte) bool) (bool, error) {
	if word, mask := r.filterBits(key[:]); *word&mask != mask {
		return false, nil
	}
	group, _ := slices.BinarySearch(r.starts, binary.BigEndian.Uint64(key[:]))
	for at := max(group-1, 0) * recordsPerRead; at < r.count; at += recordsPerRead {
		records := r.scratch[:min(recordsPerRead, r.count-at)*r.recordSize]
		if n, err := r.file.ReadAt(records, int64(at)*int64(r.recordSize)); n < len(records) {
			return false, err
		}
		for record := range slices.Chunk(records, r.recordSize) {
			if order := bytes.Compare(record[:KeySize], key[:]); order > 0 {
				return false, nil
			} else if order == 0 && found(record) {
				return true, nil
			}
		}
	}
	return false, nil
}

func total(runs []*run) (count int) {
	for _, r := range runs {
		count += r.count
	}
	return count
}

// merge yields the records of runs by key, and those of later runs first within a key.
func merge(runs []*run) iter.Seq2[[]byte, error] {
	type head struct {
		from   *bufio.Reader
		record []byte
	}
	return func(yield func([]byte, error) bool) {
		var heads []head
		// advance reads the next record of heads[i], and drops the head at its end.
		advance := func(i int) bool {
			switch _, err := io.ReadFull(heads[i].from, heads[i].record); err {
			case nil:
			case io.EOF:
				heads = slices.Delete(heads, i, i+1)
			default:
				yield(nil, err)
				return false
			}
			return true
		}
		for _, r := range slices.Backward(runs) {
			section := io.NewSectionReader(r.file, 0, int64(r.count)*int64(r.recordSize))
			heads = append(heads, head{bufio.NewReaderSize(section, ioSize), make([]byte, r.recordSize)})
			if !advance(len(heads) - 1) {
				return
			}
		}
		for len(heads) > 0 {
			least := 0
			for i := 1; i < len(heads); i++ {
				if bytes.Compare(heads[i].record[:KeySize], heads[least].record[:KeySize]) < 0 {
					least = i
				}
			}
			if !yield(heads[least].record, nil) || !advance(least) {
				return
			}
		}
	}
}

// writeRecords writes those records for which keep returns true.
func writeRecords(w io.Writer, records iter.Seq2[[]byte, error], keep func([]byte) bool) error {
	out := bufio.NewWriterSize(w, ioSize)
	for record, err := range records {
		if err == nil && keep(record) {
			_, err = out.Write(record)
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}
