package retain

import (
	"context"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// needs is the versions that some revisions rest on.
type needs struct {
	versions  []bucket.Version
	revisions int
	// changes has those of the objects that someone has hidden or replaced. Their rightful versions are among versions.
	changes history.Changes
	damage  error
}

// findNeeds returns those of every kept revision, or with newestOnly what it takes to restore each folder's last.
func findNeeds(ctx context.Context, j *session.Job, newestOnly bool) (*needs, error) {
	b, err := history.Of(j.Store)
	if err != nil {
		return nil, err
	}
	var all []bucket.Version
	contents := map[string]bool{}
	s, err := b.Survey(ctx, j.Ledger, ledger.EndOfTime, func(holders []bucket.Version) {
		if all = append(all, holders[0]); !newestOnly {
			all = append(all, holders[1:]...)
		}
		if name := holders[0].Name; history.IsPack(name) || files.IsObject(name) {
			contents[name] = true
		}
	})
	if err != nil {
		return nil, err
	}
	if len(s.Changes) > 0 {
		if j, err = tamper.JobOn(ctx, j.Vault, b.Undone(j.Store, s.Changes)); err != nil {
			return nil, err
		}
		defer j.Close()
	}
	c, err := newChooser(ctx, j, contents, newestOnly)
	if err != nil {
		return nil, err
	}
	n := &needs{revisions: len(c.kept), changes: history.Changes{}, damage: c.damage}
	for _, v := range all {
		if c.wants(v.Name) {
			n.versions = append(n.versions, v)
			if change, changed := s.Changes[v.Name]; changed {
				n.changes[v.Name] = change
			}
		}
	}
	if j.Keys.Fault != nil {
		change, err := b.KeyChange(ctx, ledger.EndOfTime, "")
		if err != nil {
			return nil, err
		}
		if change != nil {
			n.changes[keystore.Name] = *change
		}
	}
	keyFile, err := b.KeyFile(ctx, j.Keys.Text)
	if keyFile != nil {
		n.versions = append(n.versions, *keyFile)
	}
	return n, err
}

// chooser tells what is needed from garbage.
type chooser struct {
	*session.Job
	newestOnly bool
	// kept and parents are names of revisions, pinned has ids, used has contents and packs, and groups has headers of parity.
	kept, parents, pinned, used, groups map[string]bool
	damage                              error
}

func newChooser(ctx context.Context, j *session.Job, contents map[string]bool, newestOnly bool) (*chooser, error) {
	c := &chooser{Job: j, newestOnly: newestOnly, kept: map[string]bool{}, parents: map[string]bool{}, pinned: map[string]bool{}}
	var rows []*ledger.Row
	for _, folder := range j.State.Folders() {
		start := len(rows)
		for _, row := range folder {
			// One that was forgotten under its lock waits for that to end.
			if c.pinned[row.ID] = j.State.PinOf(row.ID, j.Tuning.Now()) != nil; !row.Forgotten || c.pinned[row.ID] {
				if newestOnly {
					rows = rows[:start]
				}
				rows = append(rows, row)
			}
		}
	}
	uses, err := tamper.UsesOf(ctx, j, rows)
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		c.kept[row.Name()] = true
	}
	for _, row := range j.State.Rows {
		c.parents[row.Name()] = uses.Parents[row.ID]
	}
	// A pack that has come since the survey would be read to see if it has a true copy of something.
	packs, err := j.ListPacks(ctx)
	for name := range packs {
		contents[name] = true
	}
	if c.damage = uses.Damage; err == nil {
		c.used, err = uses.Among(ctx, contents)
	}
	if err == nil {
		err = c.dropRewritten(ctx, uses)
	}
	if err == nil && j.Parity() > 0 && !newestOnly {
		k := j.Keeper()
		k.Cache = j.Cache
		c.groups, err = k.Covering(ctx, func(name string) bool { return c.used[name] })
	}
	return c, err
}

// dropRewritten passes over the packs that a prune has emptied, and that only their locks keep.
func (c *chooser) dropRewritten(ctx context.Context, uses *tamper.Uses) error {
	all, err := c.Condemnations(ctx, c.State)
	if err != nil || len(all) == 0 {
		return err
	}
	condemned := func(name string) bool {
		for _, condemnation := range all {
			if condemnation.Objects.Has(name) {
				return true
			}
		}
		return false
	}
	for _, space := range uses.Spaces {
		plan, err := space.Plan(ctx, packfile.Policy{Spare: func(backend.Object) bool { return false }, Condemned: condemned, MaxWaste: 1})
		if err != nil {
			return err
		}
		for _, waste := range plan {
			if waste.Keep == 0 && condemned(waste.Name) {
				delete(c.used, waste.Name)
			}
		}
	}
	return nil
}

func (c *chooser) wants(name string) bool {
	original := history.Original(name)
	revision, isGone := ledger.Subject(original)
	record, isRecord := keystore.ParseRecord(name)
	switch {
	case !session.IsOurs(name), original != name && (c.Parity() == 0 || c.newestOnly):
		return false
	case history.IsPack(original), files.IsObject(original):
		return c.used[original]
	case parity.IsName(original):
		return c.groups[parity.HeaderOf(original)]
	case isRecord:
		return record.Serial == c.Keys.File.Serial
	case isGone: // Without it, a kept revision's parent would seem lost.
		return c.parents[revision] && !c.newestOnly
	case revision != "":
		return c.kept[revision]
	case ledger.PinnedBy(original) != "":
		return c.pinned[ledger.PinnedBy(original)] && !c.newestOnly
	}
	// All revisions may rest on the rest of the log, such as its first marker and repairs, and on what a later version requires.
	if !strings.HasPrefix(original, ledger.Prefix) {
		return len(session.UnknownFeatures(c.Keys.File)) > 0
	}
	return !c.newestOnly || !strings.HasPrefix(name, ledger.RecoveredPrefix)
}
