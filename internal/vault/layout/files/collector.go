package files

import (
	"context"
	"fmt"
	"iter"
	"path"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

type collector struct {
	*Layout
	used usedSet
	// needed has the objects that stand for the files now, and missing is set if Plan has not found them all. Both are kept only beside a record of damage.
	needed  usedSet
	missing bool
}

// NewCollector implements layout.Layout.
func (l *Layout) NewCollector(context.Context) (layout.Collector, error) {
	return &collector{Layout: l}, nil
}

// Units implements layout.Layout.
func (l *Layout) Units(_ context.Context, _ string, e *manifest.Entry, unit func(manifest.ID, int64)) error {
	o := l.Health.Replaced.Resolve(e.Content.Object)
	unit(o.Salt, o.Size)
	return nil
}

// Sizes has nothing to add to Units.
func (l *Layout) Sizes(context.Context, func(manifest.ID, int64)) error { return nil }

// Favour has nothing to do: no object moves.
func (c *collector) Favour() {}

func (c *collector) Mark(_ context.Context, folder string, e *manifest.Entry) error {
	if c.Health.Recorded {
		c.needed.add(ledger.KeyOf(c.named(folder, e, c.Health.Replaced.Resolve(e.Content.Object)).name))
	}
	for _, o := range c.Health.Holders(e.Content.Object) {
		c.used.add(ledger.KeyOf(c.named(folder, e, o).name))
	}
	return nil
}

func (c *collector) Plan(ctx context.Context, policy packfile.Policy) (plan []packfile.Waste, err error) {
	list, fresh := c.Backend.List, 0
	if filtered, ok := c.Backend.(interface {
		ListAll(context.Context, string) iter.Seq2[backend.Object, error]
	}); ok {
		list = filtered.ListAll // Another vault's key file is foreign.
	}
	var found usedSet
	defer func() { c.missing = found.len() < c.needed.len() }()
	for o, err := range list(ctx, "") {
		if c.Health.Recorded && c.needed.has(ledger.KeyOf(o.Name)) {
			found.add(ledger.KeyOf(o.Name))
		}
		switch dir, base := path.Split(o.Name); {
		case err != nil:
			return nil, err
		case base == object.KeyFileName && dir != "" && object.KindOf(dir+"000000000000000000000000.000000000000") == object.File:
			return nil, fmt.Errorf("another vault lies inside this one, at %s, where their objects cannot be told apart", dir)
		case object.KindOf(o.Name) == object.File && !c.used.has(ledger.KeyOf(o.Name)) && (!policy.Running(o) || policy.Condemned(o.Name)):
			if policy.Delays(packfile.Waste{Object: o}) {
				continue
			}
			// What is condemned already is always taken, or a lock would keep every round from the rest.
			if !policy.Condemned(o.Name) {
				fresh++
			}
			if waste := (packfile.Waste{Object: o}); fresh <= c.Tuning.LongestPlan || policy.Deferred == nil || policy.Condemned(o.Name) {
				plan = append(plan, waste)
			} else {
				policy.Deferred(waste)
			}
		}
	}
	return plan, nil
}

// Rewrite has nothing to do: an object is in use whole or not at all.
func (c *collector) Rewrite(context.Context, []string) ([]error, error) { return nil, nil }

func (c *collector) Needed(_ context.Context, going map[string]bool, _ packfile.Unchanged) (map[string]bool, error) {
	needed := map[string]bool{}
	for name := range going {
		if c.used.has(ledger.KeyOf(name)) {
			needed[name] = true
		}
	}
	return needed, nil
}

// LacksAPiece is false, since an entry names its own object.
func (c *collector) LacksAPiece() bool { return false }

func (c *collector) Whole() bool {
	for key := range c.Health.Objects {
		if c.used.has(key) {
			return false
		}
	}
	return !c.missing
}
