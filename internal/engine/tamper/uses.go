package tamper

import (
	"cmp"
	"context"
	"maps"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Uses is what some revisions use, as far as they can be read. Finding it reads no file's contents.
type Uses struct {
	// Spaces are the index and the contents.
	Spaces []layout.Space
	// Parents has the ids that the revisions name as theirs.
	Parents map[string]bool
	// Damage is the first thing that could not be read.
	Damage error
}

// UsesOf goes through the given revisions.
func UsesOf(ctx context.Context, j *session.Job, rows []*ledger.Row) (*Uses, error) {
	index, err := j.Pages.NewCollector(ctx, j.Health.Blocks)
	if err != nil {
		return nil, err
	}
	contents, err := j.Contents.NewCollector(ctx)
	if err != nil {
		return nil, err
	}
	u := &Uses{Spaces: []layout.Space{index, contents}, Parents: map[string]bool{}}
	note := func(err error) error {
		if objectio.IsDamage(err) {
			u.Damage, err = cmp.Or(u.Damage, err), nil
		}
		return err
	}
	walk := session.Walk{
		Source: j.Pages, Times: 1,
		Page: func(ref manifest.Ref, _ bool) error { index.Mark(ref); return nil },
		File: func(rev *manifest.Revision, e *manifest.Entry) error {
			return note(contents.Mark(ctx, string(rev.Folder), e))
		},
		Lost: func(_ *manifest.Revision, lost *manifest.LostError) error {
			u.Damage = cmp.Or(u.Damage, error(lost))
			return nil
		},
	}
	loaded, err := j.LoadAll(ctx, rows)
	for i := 0; err == nil && i < len(loaded); i++ {
		if l := loaded[i]; l.Damage != nil {
			u.Damage = cmp.Or(u.Damage, l.Damage)
		} else {
			u.Parents[l.Revision.Parent] = true
			err = note(walk.Revision(ctx, l.Revision))
		}
	}
	return u, err
}

// Among returns those of names without which something in use would be lost. Where another
// pack seems to have a copy, that is read. So with every pack among names, none is.
func (u *Uses) Among(ctx context.Context, names map[string]bool) (map[string]bool, error) {
	all := map[string]bool{}
	for _, space := range u.Spaces {
		needed, err := space.Needed(ctx, names)
		if err != nil {
			return nil, err
		}
		maps.Copy(all, needed)
	}
	maps.DeleteFunc(all, func(name string, _ bool) bool { return !names[name] })
	return all, nil
}

// JobOn looks at another showing of v's objects, with no cache and no memory.
func JobOn(ctx context.Context, v *session.Vault, b backend.Backend) (*session.Job, error) {
	other, err := session.New(ctx, b, session.Options{Location: v.Opt.Location})
	if err != nil {
		return nil, err
	}
	other.Tuning = v.Tuning
	other.Use(v.Keys)
	return other.Start(ctx, session.Needs{Damage: true})
}
