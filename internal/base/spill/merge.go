package spill

import (
	"bufio"
	"bytes"
	"container/heap"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// cursor is a place in one sorted run.
type cursor struct {
	record []byte
	// advance loads the next record, and reports whether there was one.
	advance func() (bool, error)
}

type cursorHeap []*cursor

func (h cursorHeap) Len() int           { return len(h) }
func (h cursorHeap) Less(i, j int) bool { return bytes.Compare(h[i].record, h[j].record) < 0 }
func (h cursorHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursorHeap) Push(c any)        { *h = append(*h, c.(*cursor)) }
func (h *cursorHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// merge yields the records of the runs and those still in memory, which must be sorted.
func (s *Sorter) merge(yield func([]byte, error) bool) error {
	cursors := []*cursor{s.memoryCursor()}
	for _, run := range s.runs {
		cursors = append(cursors, s.runCursor(run))
	}
	var live cursorHeap
	for _, c := range cursors {
		more, err := c.advance()
		if err != nil {
			return err
		}
		if more {
			heap.Push(&live, c)
		}
	}
	for len(live) > 0 && yield(live[0].record, nil) {
		switch more, err := live[0].advance(); {
		case err != nil:
			return err
		case more:
			heap.Fix(&live, 0)
		default:
			heap.Pop(&live)
		}
	}
	return nil
}

func (s *Sorter) memoryCursor() *cursor {
	c, rest := new(cursor), s.records
	c.advance = func() (bool, error) {
		if len(rest) == 0 {
			return false, nil
		}
		c.record, rest = s.record(rest[0]), rest[1:]
		return true, nil
	}
	return c
}

func (s *Sorter) runCursor(run span) *cursor {
	length := run.end - run.start
	buffer := min(max(mergeMemory/len(s.runs), 1<<10), 32<<10)
	r := bufio.NewReaderSize(io.NewSectionReader(s.file, run.start, length), buffer)
	c, left := new(cursor), length
	c.advance = func() (bool, error) {
		if left == 0 {
			return false, nil
		}
		n, err := binary.ReadUvarint(r)
		if err != nil {
			return false, err
		}
		if n >= uint64(left) {
			return false, errors.New("it is damaged")
		}
		var prefix [binary.MaxVarintLen64]byte
		left -= int64(binary.PutUvarint(prefix[:], n)) + int64(n)
		c.record = slices.Grow(c.record[:0], int(n))[:n]
		_, err = io.ReadFull(r, c.record)
		return true, err
	}
	return c
}
