package spill

import (
	"bytes"
	"iter"
	"slices"
)

// KeySize is the length of the key that starts each record. Keys must be uniformly random.
const KeySize = 16

const (
	recordsInMemory = 1 << 15
	runsPerMerge    = 8
)

// Table holds records of one size. It is not safe for concurrent use.
type Table struct {
	recordSize int
	tempDir    string

	// The newest records. earlier links each to the one before it with the same key.
	records []byte
	newest  map[[KeySize]byte]int32
	earlier []int32

	runs []*run // oldest first
	// stuck is set once the disk has refused a run. The rest then stays in memory.
	stuck bool
}

// NewTable returns an empty table that spills into tempDir.
func NewTable(recordSize int, tempDir string) *Table {
	return &Table{recordSize: recordSize, tempDir: tempDir, newest: map[[KeySize]byte]int32{}}
}

// Add adds a record. Earlier ones with the same key stay.
func (t *Table) Add(record []byte) {
	key := [KeySize]byte(record)
	t.earlier = append(t.earlier, t.newest[key])
	t.newest[key] = int32(len(t.earlier))
	t.records = append(t.records, record...)
	if len(t.earlier) >= recordsInMemory && !t.stuck {
		t.stuck = t.spill() != nil
	}
}

// Find shows found the records with key, newest first, until it returns true.
// A record is valid only during that call.
func (t *Table) Find(key [KeySize]byte, found func(record []byte) bool) error {
	for n := t.newest[key]; n != 0; n = t.earlier[n-1] {
		if found(t.record(n - 1)) {
			return nil
		}
	}
	for _, r := range slices.Backward(t.runs) {
		if done, err := r.find(key, found); done || err != nil {
			return err
		}
	}
	return nil
}

// Close releases the table's files.
func (t *Table) Close() {
	for _, r := range t.runs {
		r.close()
	}
	t.runs = nil
}

func (t *Table) record(i int32) []byte { return t.records[int(i)*t.recordSize:][:t.recordSize] }

// sorted yields the records in memory by key, and newest first within a key.
func (t *Table) sorted() iter.Seq2[[]byte, error] {
	order := make([]int32, len(t.earlier))
	for i := range order {
		order[i] = int32(i)
	}
	slices.SortFunc(order, func(a, b int32) int {
		if c := bytes.Compare(t.record(a)[:KeySize], t.record(b)[:KeySize]); c != 0 {
			return c
		}
		return int(b - a)
	})
	return func(yield func([]byte, error) bool) {
		for _, i := range order {
			if !yield(t.record(i), nil) {
				return
			}
		}
	}
}

func (t *Table) spill() error {
	r, err := t.writeRun(t.sorted(), len(t.earlier))
	if err != nil {
		return err
	}
	t.runs, t.records, t.earlier = append(t.runs, r), t.records[:0], t.earlier[:0]
	clear(t.newest)
	// Runs of one size are merged, so that a look-up meets few of them.
	for n := len(t.runs) - runsPerMerge; n >= 0 && t.runs[n].count <= t.runs[len(t.runs)-1].count; n = len(t.runs) - runsPerMerge {
		merged, err := t.writeRun(merge(t.runs[n:]), total(t.runs[n:]))
		if err != nil {
			return err
		}
		for _, r := range t.runs[n:] {
			r.close()
		}
		t.runs = append(t.runs[:n], merged)
	}
	return nil
}

func (t *Table) writeRun(records iter.Seq2[[]byte, error], count int) (*run, error) {
	file, err := NewFile(t.tempDir)
	if err != nil {
		return nil, err
	}
	r := newRun(file, file.Close, t.recordSize, count)
	if err := writeRecords(file, records, r.note); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}
