package sync

import (
	"cmp"
	"context"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/layout/packs"
)

// RecoverOptions says what to recover.
type RecoverOptions struct {
	// Path, with its folder first, limits a files vault's recovery to one listing of that prefix.
	Path string
}

// RecoverResult is what Recover rebuilt.
type RecoverResult struct {
	// KeyFile is set if the key file or its spare was written anew.
	KeyFile bool
	// Catalog is set if a packs vault's catalog was read again from its packs.
	Catalog bool
	// Revisions were made from the labels of a files vault's objects. Versions that are not
	// their path's newest are in the folder lost+found.
	Revisions []Revision
}

// Recover rebuilds what a vault has lost from what it still has, and deletes nothing that
// holds data. It needs neither a copy nor the source.
func (v *Vault) Recover(ctx context.Context, opt RecoverOptions) (result RecoverResult, err error) {
	if err := v.mayChange(backend.Write); err != nil {
		return result, err
	}
	if opt.Path != "" && v.Layout() == Packs {
		return result, hint.Errorf(ErrInvalid, "only a vault of the files layout can be recovered by path")
	}
	if err := v.warnOfRollback(ctx); err != nil {
		return result, err
	}
	if result.KeyFile, err = v.mendKeys(ctx); err != nil {
		return result, err
	}
	problems := v.newTally()
	err = v.holding(ctx, jobOptions{writes: backend.Write, damage: true, uncached: true, mends: true}, func(ctx context.Context, h *hold) error {
		j := h.job
		if layout, ok := j.contents.(*files.Layout); ok {
			made, err := recoverLabels(ctx, h, layout, opt.Path, problems)
			if result.Revisions = append(result.Revisions, made...); err != nil {
				return err
			}
		} else if err := v.recoverCatalog(ctx, j); err != nil {
			return err
		} else {
			result.Catalog = true
		}
		// After a part alone the ledger stays marked as lost, which keeps a prune off the rest.
		if !j.state.Begun && opt.Path == "" {
			return cmp.Or(v.ledger.Begin(ctx), v.keepReserve(ctx))
		}
		return nil
	})
	if err != nil {
		return result, err
	}
	state, err := v.ledger.Read(ctx)
	if err != nil {
		return result, err
	}
	if len(result.Revisions) > 0 || !state.Begun {
		v.acceptState(state)
	}
	return result, problems.result("recovered")
}

func (v *Vault) recoverCatalog(ctx context.Context, j *job) error {
	v.cache.Remove(packs.CatalogFile)
	cached, err := v.jobAt(ctx, j.state, jobOptions{})
	if err != nil {
		return err
	}
	defer cached.close()
	if err := cached.contents.(*packs.Layout).LoadCatalog(ctx); err != nil {
		return err
	}
	if !j.state.Begun && len(j.state.Current()) == 0 {
		v.acceptState(j.state)
		return hint.With(hint.Errorf(ErrDamaged, "%s has lost all its revisions, and packs hold no names", v.opt.name()),
			"get them from a copy with: quire repair %s --from COPY; or back up again, which uploads only what the packs lack, and then run recover once more", v.opt.argument())
	}
	return nil
}
