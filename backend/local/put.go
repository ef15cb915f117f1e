package local

import (
	"context"
	"errors"
	"io/fs"
	"path"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

// From this size on, having the disk start at once gains more than the call costs.
const earlyWriteBack = 512 << 10

// draft is an object under its temporary name.
type draft struct {
	store      *store
	name, temp string
	file       file
}

func (s *store) newDraft(ctx context.Context, name string) (draft, error) {
	if err := check(ctx, name); err != nil {
		return draft{}, err
	}
	if _, err := s.attach(true); err != nil {
		return draft{}, err
	}
	temp := s.path(filestore.TempName(name))
	f, err := create(temp)
	// More than one round is needed only if a Delete removes the new, empty directory first.
	for round := 0; errors.Is(err, fs.ErrNotExist) && round < 1000; round++ {
		if err := s.checkRoot(); err != nil {
			return draft{}, err
		}
		if err = s.makeDirs(path.Dir(name)); err == nil {
			f, err = create(temp)
		}
	}
	if err != nil {
		return draft{}, s.explain("write", name, err)
	}
	return draft{s, name, temp, f}, nil
}

func (d draft) write(data []byte, offset int64) error {
	if err := write(d.file, data, offset); err != nil {
		return d.store.explain("write", d.name, err)
	}
	if len(data) >= earlyWriteBack {
		startWriteBack(d.file, offset, int64(len(data)))
	}
	return nil
}

// publish closes the draft and gives it its name, or removes it.
func (d draft) publish(durable bool) error {
	var err error
	if durable {
		err = syncOpen(d.file)
	}
	// Network file systems report a failed write as late as this.
	if closed := d.file.Close(); err == nil {
		err = closed
	}
	if err == nil {
		err = rename(d.temp, d.store.path(d.name))
	}
	if err != nil {
		_ = d.remove() // Sweep finds what this leaves.
		return d.store.explain("write", d.name, err)
	}
	if durable {
		return d.store.syncNames(map[string]bool{d.name: false})
	}
	return d.store.note(d.name, true)
}

// stage closes the draft, and leaves it to the next flush to give it its name.
func (d draft) stage() error {
	if err := d.file.Close(); err != nil {
		_ = d.remove() // Sweep finds what this leaves.
		return d.store.explain("write", d.name, err)
	}
	p := &d.store.pending
	p.mu.Lock()
	p.staged = append(p.staged, d)
	full := len(p.staged) == maxPending
	p.mu.Unlock()
	if full {
		return d.store.flush()
	}
	return nil
}

func (d draft) discard() error {
	_ = d.file.Close() // Its contents no longer matter.
	return d.remove()
}

func (d draft) remove() error {
	if err := removeFile(d.temp); err != nil && !absent(err) {
		return d.store.explain("remove the unfinished", d.name, err)
	}
	d.store.removeEmptyDirs(d.name)
	return nil
}

func (s *store) Put(ctx context.Context, name string, data []byte, opt backend.PutOptions) error {
	d, err := s.newDraft(ctx, name)
	if err != nil {
		return err
	}
	if err := d.write(data, 0); err != nil {
		_ = d.discard() // Sweep finds what this leaves.
		return err
	}
	if opt.Durable && contract.IsBatching(ctx) && len(data) < earlyWriteBack && s.root.Load().bulk {
		return d.stage()
	}
	return d.publish(opt.Durable)
}
