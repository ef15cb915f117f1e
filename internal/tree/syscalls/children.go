package syscalls

import (
	"iter"

	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Child is a name in a directory, and its kind as far as the listing gave it.
type Child struct {
	// Name is valid only until the next child is yielded.
	Name []byte
	Kind manifest.Kind
}

// Children sorts the names of one directory, however many, in bounded memory.
type Children struct {
	sorter *spill.Sorter
	record []byte
}

// NewChildren returns an empty list, which spills to tempDir if it must.
func NewChildren(tempDir string) *Children { return &Children{sorter: spill.NewSorter(tempDir)} }

// Add adds a child. It fits Dir.List.
func (c *Children) Add(name []byte, kind manifest.Kind) error {
	// The NUL sorts before any byte of a longer name.
	c.record = append(append(c.record[:0], name...), 0, byte(kind))
	return c.sorter.Add(c.record)
}

// All yields the children in bytewise order of their names.
func (c *Children) All() iter.Seq2[Child, error] {
	return func(yield func(Child, error) bool) {
		for record, err := range c.sorter.All() {
			var child Child
			if err == nil {
				child = Child{record[:len(record)-2], manifest.Kind(record[len(record)-1])}
			}
			if !yield(child, err) {
				return
			}
		}
	}
}

// Close discards the list.
func (c *Children) Close() { _ = c.sorter.Close() }
