package retain

import (
	"context"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// needs is the versions that some revisions rest on.
type needs struct {
	versions  []bucket.Version
	revisions int
	// tampered tells of those of the objects that someone has hidden or replaced. Their rightful versions are among versions.
	tampered, damage error
}

// findNeeds returns those of every kept revision, or with newestOnly what it takes to restore each folder's last.
func findNeeds(ctx context.Context, w *session.View, newestOnly bool) (*needs, error) {
	return session.RetryIfOvertaken(func() (*needs, error) { return surveyNeeds(ctx, w, newestOnly) })
}

// unlisted returns the name of a revision or a pin among versions that s lacks, or "". Someone may have hidden it only while s was listed.
func unlisted(s *ledger.State, versions []bucket.Version) string {
	for _, v := range versions {
		name := object.Parse(v.Name)
		if name.IsSpare || name.Kind != object.Revision && name.Kind != object.Pin || s.Listed(name) {
			continue
		}
		if row := s.Row(name.Revision); row == nil || !row.Forgotten || s.WasPinned(row.ID) {
			return v.Name
		}
	}
	return ""
}

func surveyNeeds(ctx context.Context, w *session.View, newestOnly bool) (*needs, error) {
	b, err := history.Of(w.Store)
	if err != nil {
		return nil, err
	}
	var all []bucket.Version
	var contents []string
	s, err := b.Survey(ctx, w.Ledger, ledger.EndOfTime, func(holders []bucket.Version) {
		if all = append(all, holders[0]); !newestOnly {
			all = append(all, holders[1:]...)
		}
		if name := holders[0].Name; object.KindOf(name).IsData() {
			contents = append(contents, name)
		}
	})
	if err != nil {
		return nil, err
	}
	if len(s.Changes) > 0 {
		if w, err = session.NewView(ctx, w.On(b.Undone(w.Store, s.Changes)), false); err != nil {
			return nil, err
		}
		defer w.Close()
	} else if unlisted(w.State, all) != "" {
		if w, err = session.NewView(ctx, w.Parts, false); err != nil {
			return nil, err
		}
		defer w.Close()
	}
	if name := unlisted(w.State, all); name != "" {
		return nil, hint.Errorf(report.ErrOvertaken, "what needs a lock is unknown, because someone hid or deleted %s while this ran", name)
	}
	c, err := newChooser(ctx, w, contents, newestOnly)
	if err != nil {
		return nil, err
	}
	n, changes := &needs{revisions: len(c.kept), damage: c.damage}, history.Changes{}
	for _, v := range all {
		if c.wants(v.Name) {
			n.versions = append(n.versions, v)
			if change, changed := s.Changes[v.Name]; changed {
				changes[v.Name] = change
			}
		}
	}
	if w.Keys.Fault != nil {
		change, err := b.KeyChange(ctx, ledger.EndOfTime, "")
		if err != nil {
			return nil, err
		}
		if change != nil {
			changes[object.KeyFileName] = *change
		}
	}
	if len(changes) > 0 {
		n.tampered = tamper.ExplainWithRemedy(ctx, w, b, "the locks are on the earlier versions, because ", changes)
	}
	keyFile, err := b.KeyFile(ctx, w.Keys.Text)
	if keyFile != nil {
		n.versions = append(n.versions, *keyFile)
	}
	return n, err
}

// chooser tells what is needed from garbage.
type chooser struct {
	view       *session.View
	newestOnly bool
	// kept and parents are names of revisions, pinned has ids, used has contents and packs, and groups has headers of parity.
	kept, parents, pinned, used, groups map[string]bool
	damage                              error
}

func newChooser(ctx context.Context, w *session.View, contents []string, newestOnly bool) (*chooser, error) {
	c := &chooser{view: w, newestOnly: newestOnly, kept: map[string]bool{}, parents: map[string]bool{}, pinned: map[string]bool{}}
	var rows []*ledger.Row
	for _, folder := range w.State.Folders() {
		start := len(rows)
		for _, row := range folder {
			// One that was forgotten under its lock waits for that to end.
			if c.pinned[row.ID] = w.State.PinOf(row.ID, w.Tuning.Now()) != nil; !row.Forgotten || c.pinned[row.ID] {
				if newestOnly {
					rows = rows[:start]
				}
				rows = append(rows, row)
			}
		}
	}
	uses, err := usage.Of(ctx, w, rows)
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		c.kept[row.Name()] = true
	}
	for _, row := range w.State.Rows {
		c.parents[row.Name()] = uses.IsParent(row.RevisionName)
	}
	if uses.Damage != nil {
		c.damage = uses.Damage
	}
	c.used, err = uses.Holding(ctx, slices.Values(contents))
	if err == nil {
		c.keepDoubtful(uses, contents)
		err = c.dropRewritten(ctx, uses)
	}
	if err == nil && w.Keys.Parity() > 0 && !newestOnly {
		k := w.Store.Keeper()
		k.Cache = w.Cache
		c.groups, err = k.Covering(ctx, func(name string) bool { return c.used[name] })
	}
	return c, err
}

// keepDoubtful takes every pack for used while a piece seems lost. Its pack may have been hidden only while the tables were read.
// In a signed vault a damaged pack is enough, since a false table may claim its pieces.
func (c *chooser) keepDoubtful(uses *usage.Marks, contents []string) {
	doubtful := map[object.Kind]bool{}
	for _, name := range contents {
		kind := object.KindOf(name)
		if _, known := doubtful[kind]; !known && kind.IsPack() {
			space := uses.SpaceOf(name)
			doubtful[kind] = space.LacksAPiece() || c.view.Keys.File.Signed() && !space.Whole()
		}
		if doubtful[kind] {
			c.used[name] = true
		}
	}
}

// dropRewritten passes over the packs that a prune has emptied, and that only their locks keep.
func (c *chooser) dropRewritten(ctx context.Context, uses *usage.Marks) error {
	all, err := c.view.Condemnations(ctx, c.view.State)
	// A write-only key can store a table that claims any piece. A prune records its wait only once every piece has a sound copy elsewhere.
	// A job whose lease it names may have adopted more since.
	if c.view.Keys.File.Signed() {
		all = slices.DeleteFunc(all, func(record *ledger.Condemnation) bool { return record.Leases == nil || len(record.Leases) > 0 })
	}
	if err != nil || len(all) == 0 {
		return err
	}
	condemned := ledger.CondemnedBy(all).Has
	for _, space := range uses.Spaces() {
		plan, err := space.Plan(ctx, packfile.Policy{Running: func(backend.Object) bool { return false }, Condemned: condemned, MaxWaste: 1})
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

func (c *chooser) wants(text string) bool {
	name := object.Parse(text)
	if name.IsSpare && (!c.view.Store.HasParity() || c.newestOnly) {
		return false
	}
	switch name.Kind {
	case object.File, object.ContentPack, object.IndexPack:
		return c.used[name.Text]
	case object.Table:
		return c.used[object.PackOf(name.Text)]
	case object.ParityHeader, object.ParityRows:
		return c.groups[object.HeaderOf(name.Text)]
	case object.KeyRecord:
		return name.Number == c.view.Keys.File.Serial
	case object.Forgetting: // Without it, a kept revision's parent would seem lost.
		return c.parents[name.Revision.Name()] && !c.newestOnly
	case object.Revision, object.Confirmation:
		return c.kept[name.Revision.Name()]
	case object.Pin, object.Unpin:
		return c.pinned[name.Revision.ID] && !c.newestOnly
	case object.RecoveryDate, object.Recovery:
		return !c.newestOnly
	case object.LaterData:
		return len(session.UnknownFeatures(c.view.Keys.File)) > 0
	}
	// All revisions may rest on the rest of the log, such as its first marker and repairs.
	return name.Kind.InLog()
}
