package sync

import (
	"context"

	"github.com/quire-backup/quire/crypt"
	capture "github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Keyring gives a test the keys with which to forge authentic objects.
func (v *Vault) Keyring() *crypt.Keyring { return v.keys.Ring }

// CommitForged commits a folder of empty directories. Each index page passes through forge before it is sealed.
func (v *Vault) CommitForged(ctx context.Context, folder string, names []string, forge func(page []byte) []byte) error {
	b := &backup{folder: folder}
	_, err := b.run(ctx, v, func(ctx context.Context, job *capture.Job) (found capture.Result, err error) {
		job.Entries = manifest.NewWriter(forger{b.sink, forge}, crypt.Key{}, v.tuning.PageEntries)
		entries := []manifest.Entry{v.ownEntry("", manifest.Directory)}
		for _, name := range names {
			entries = append(entries, v.ownEntry(name, manifest.Directory))
		}
		for i := 0; i < len(entries) && err == nil; i++ {
			found.Count(&entries[i])
			err = job.Entries.Add(ctx, &entries[i])
		}
		return found, err
	})
	return err
}

type forger struct {
	manifest.Sink
	forge func(page []byte) []byte
}

func (f forger) Store(ctx context.Context, page []byte) (manifest.Ref, error) {
	return f.Sink.Store(ctx, f.forge(page))
}
