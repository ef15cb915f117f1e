package sync

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// casualtyKey is the same for all the entries that share what was stored.
type casualtyKey struct {
	sum  [32]byte
	salt [16]byte
}

// blame turns damaged objects into the paths and revisions that they affect.
func (c *check) blame(ctx context.Context) error {
	type finding struct{ path, why string }
	places, before := map[finding]int{}, len(c.result.Damage)
	note := func(rev *manifest.Revision, path string, err error) {
		f := finding{fullPath(rev, path), err.Error()}
		if _, known := places[f]; !known {
			places[f] = len(c.result.Damage)
			c.add(f.path, err)
		}
		d := &c.result.Damage[places[f]]
		d.Revisions = append(d.Revisions, rev.ID)
	}
	// A leaf in which nothing was wrong is not read again for the next revision.
	var leaf folderPage
	var folder manifest.Raw
	all := walk{source: c.pages, sound: map[folderPage]bool{}}
	all.page = func(ref manifest.Ref, isList bool) error {
		if !isList {
			leaf = folderPage{folder, ref.ID}
			all.sound[leaf] = true
		}
		return nil
	}
	all.file = func(rev *manifest.Revision, e *manifest.Entry) error {
		err := c.files.Fault(ctx, string(rev.Folder), e)
		if !objectio.IsDamage(err) {
			return err
		}
		delete(all.sound, leaf)
		note(rev, e.Path, err)
		c.casualties[casualtyKey{e.SHA256, c.health.Replaced.Resolve(e.Content.Object).Salt}] = entryOf(rev, e)
		return nil
	}
	all.lost = func(rev *manifest.Revision, lost *manifest.LostError) error { note(rev, "", lost); return nil }
	for _, l := range c.loaded {
		folder = l.Revision.Folder
		if err := all.revision(ctx, l.Revision); err != nil {
			return err
		}
	}
	if len(c.result.Damage) == before {
		c.blameObjects()
	}
	return nil
}

// blameObjects reports damage that costs no file. Once it is on record it is only a warning.
func (c *check) blameObjects() {
	known := len(c.found.Blocks) > 0
	for place := range c.found.Blocks {
		known = known && c.health.Spoils(place)
	}
	if known {
		c.opt.warnf("no file depends on the damage in %s, which the next prune removes", count(len(c.objects), "pack"))
		return
	}
	for _, name := range slices.Sorted(maps.Keys(c.objects)) {
		c.add("", fmt.Errorf("%s, which no file depends on: %w", name, c.objects[name]))
	}
}
