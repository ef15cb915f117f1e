package repair

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/memory"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/store"
)

// healing stores contents again. In the packs layout the pieces keep their ids, and that is
// all it takes. In the files layout each gets a new object, and a record points to it.
type healing struct {
	*mending
	lease  *session.Lease
	writer layout.Writer
	// wanted has the files that are still damaged, by their contents.
	wanted map[[32]byte][]index.Entry
	// archived has, for some of those, the objects that the copy must retrieve before it can give them.
	archived map[[32]byte][]string
	replaced ledger.Replacements
	healed   []string
}

func (r *mending) healContents(ctx context.Context, lease *session.Lease, c *verify.Check) error {
	sink := commit.NewSink(ctx, lease)
	g := &healing{mending: r, lease: lease, wanted: map[[32]byte][]index.Entry{}, archived: map[[32]byte][]string{}, replaced: ledger.Replacements{}}
	g.writer = lease.View.Contents.NewWriter(ctx, layout.WriteOptions{Compression: crypt.Zstd, Lease: lease.Take, Pages: sink})
	for key, e := range c.Casualties {
		g.wanted[key.Sum] = append(g.wanted[key.Sum], e)
	}
	err := g.fromEarlierObjects(ctx)
	if err == nil {
		err = g.fromCopy(ctx)
	}
	for _, dir := range r.places(c) {
		if err == nil && len(g.wanted) > 0 {
			err = g.fromDirectory(ctx, dir)
		}
	}
	if err = cmp.Or(err, g.writer.Close(), sink.Close(), lease.View.Seal(ctx, lease.Condemned), r.vault.Store.Flush(ctx)); err != nil {
		return err
	}
	if len(g.healed) > 0 {
		if err := lease.Check(); err != nil {
			return err
		}
		if err := lease.View.Ledger.RecordReplacements(ctx, g.replaced); err != nil {
			return err
		}
		if err := lease.Check(); err != nil { // This machine may have slept since the last check.
			return err
		}
	}
	for sum := range g.wanted {
		r.inCopy = append(r.inCopy, g.archived[sum]...)
	}
	if r.result.Healed = append(r.result.Healed, g.healed...); len(g.wanted) > 0 {
		return nil
	}
	// All that an unreadable record of an earlier repair stood for has been healed anew.
	// But one that only lacks its proof or its key may yet serve a file that was out of reach.
	unreadable := slices.DeleteFunc(slices.Clone(c.View.State.Names(object.Replacement)), func(name string) bool { return c.View.Health.Unreadable[name] == nil })
	if len(unreadable) == 0 || !c.SawEveryFile() {
		return nil
	}
	_, err = deletion.Apply(ctx, lease.View, deletion.Plan{Records: unreadable})
	return err
}

// places returns the directories to search.
func (r *mending) places(c *verify.Check) []string {
	if len(r.sources) > 0 || r.copy != nil {
		return r.sources
	}
	var origins []string
	for _, e := range c.Casualties {
		if origin := filepath.FromSlash(string(manifest.Behind(e).Revision.Origin)); filepath.IsAbs(origin) && !slices.Contains(origins, origin) && memory.SameFile(origin, origin) {
			origins = append(origins, origin)
		}
	}
	return origins
}

// fromEarlierObjects heals a file whose replacement is missing, if the vault still has a sound object of it.
func (g *healing) fromEarlierObjects(ctx context.Context) error {
	w := g.lease.View
	for sum, entries := range g.wanted {
		for _, donor := range entries {
			rev, e := manifest.Behind(donor).Revision, manifest.Behind(donor).Entry
			if len(w.Health.Holders(e.Content.Object)) == 1 {
				continue
			}
			err := g.heal(sum, func(to io.Writer) error { return w.Read(ctx, rev, e, to) })
			if err != nil && store.ToRetrieve(err) == nil {
				return err
			}
		}
	}
	return nil
}

func (g *healing) fromCopy(ctx context.Context) error {
	if g.copy == nil {
		return nil
	}
	for sum, entries := range g.wanted {
		for _, donor := range entries {
			rev, e := manifest.Behind(donor).Revision, manifest.Behind(donor).Entry
			err := g.heal(sum, func(to io.Writer) error { return g.copy.Read(ctx, rev, e, to) })
			if names := store.ToRetrieve(err); names != nil {
				err = g.copy.Contents.Objects(ctx, string(rev.Folder), e, func(name string) { names = append(names, name) })
				g.archived[sum] = names // One donor is enough.
			}
			if err != nil && !objectio.IsDamage(err) {
				return err
			}
		}
	}
	return nil
}

func (g *healing) fromDirectory(ctx context.Context, dir string) error {
	source, err := scan.Open(dir, scan.Options{LeaveOut: g.vault.OwnDirs(), TempDir: g.vault.Cache.TempDir()})
	if err != nil {
		return err
	}
	defer objectio.Close(source)
	sizes := map[int64]bool{}
	for _, entries := range g.wanted {
		sizes[entries[0].Size] = true
	}
	for item, err := range source.Walk(ctx) {
		if err != nil || len(g.wanted) == 0 {
			return err
		}
		if item.Status != scan.Found || item.Kind != manifest.File || !sizes[item.Size] {
			continue
		}
		read := func(to io.Writer) error {
			file, err := item.Open()
			if err == nil {
				defer objectio.Close(file)
				_, err = io.Copy(to, io.LimitReader(file, item.Size))
			}
			if err != nil {
				return errors.Join(report.ErrDamaged, err) // A donor that cannot be read is no donor.
			}
			return nil
		}
		if hash := sha256.New(); read(hash) == nil {
			if err := g.heal([32]byte(hash.Sum(nil)), read); err != nil {
				return err
			}
		}
	}
	return nil
}

// heal stores what read writes for each wanted file with that checksum. A donor that turns
// out to be damaged or to have changed heals nothing, and is no error.
func (g *healing) heal(sum [32]byte, read func(io.Writer) error) error {
	for len(g.wanted[sum]) > 0 {
		casualty := g.wanted[sum][0]
		// The path is the whole one, as the writer has no folder.
		e := *manifest.Behind(casualty).Entry
		e.Path = casualty.Path
		if err := g.storeAgain(&e, read); objectio.IsDamage(err) || err == nil && e.SHA256 != sum {
			return nil
		} else if err != nil {
			return err
		}
		if object := e.Content.Object; object.Size != 0 {
			object.Path = cmp.Or(object.Path, e.Path)
			g.replaced[g.lease.View.Health.Replaced.Resolve(manifest.Behind(casualty).Entry.Content.Object).Salt] = object
		}
		g.healed, g.wanted[sum] = append(g.healed, casualty.Path), g.wanted[sum][1:]
	}
	delete(g.wanted, sum)
	return nil
}

func (g *healing) storeAgain(e *manifest.Entry, read func(io.Writer) error) error {
	in, out := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		out.CloseWithError(read(out))
	}()
	src, batch := layout.NewStream(in), g.writer.NewBatch()
	err := cmp.Or(batch.Stream(e, src), batch.Finish())
	objectio.Close(in)
	src.Close()
	<-done
	return err
}
