package repair

import (
	"cmp"
	"context"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/layout/packs"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// RecoverResult is explained by sync.RecoverResult.
type RecoverResult struct {
	KeyFile   bool
	Catalog   bool
	Revisions []index.Revision
}

// Recover rebuilds what a vault has lost from what it still has, and deletes nothing that
// holds data. It needs neither a copy nor the source.
func Recover(ctx context.Context, v *session.Vault, path string) (result RecoverResult, err error) {
	if err := cmp.Or(v.NeedFull("recover a vault"), v.MayChange(backend.Write)); err != nil {
		return result, err
	}
	if path != "" && v.Layout() == session.Packs {
		return result, hint.Errorf(session.ErrInvalid, "only a vault of the files layout can be recovered by path")
	}
	if err := v.WarnOfRollback(ctx); err != nil {
		return result, err
	}
	if result.KeyFile, err = keychange.Mend(ctx, v); err != nil {
		return result, err
	}
	if err := (&mending{Vault: v}).fromSpares(ctx); err != nil {
		return result, err
	}
	problems := v.NewTally()
	err = v.Holding(ctx, session.Needs{Writes: backend.Write, Damage: true, Uncached: true, Mends: true}, func(ctx context.Context, h *session.Hold) error {
		j := h.Job
		if _, err := tamper.Check(ctx, j, "this cannot bring back everything, because "); objectio.IsDamage(err) {
			v.Opt.Warning(err)
		} else if err != nil {
			return err
		}
		if layout, ok := j.Contents.(*files.Layout); ok {
			made, err := recoverLabels(ctx, h, layout, path, problems)
			if result.Revisions = append(result.Revisions, made...); err != nil {
				return err
			}
		} else if err := recoverCatalog(ctx, v, j); err != nil {
			return err
		} else {
			result.Catalog = true
		}
		// After a part alone the ledger stays marked as lost, which keeps a prune off the rest.
		if !j.State.Begun && path == "" {
			return cmp.Or(v.Ledger.Begin(ctx), v.KeepReserve(ctx))
		}
		return nil
	})
	if err != nil {
		return result, err
	}
	state, err := v.Ledger.Read(ctx)
	if err != nil {
		return result, err
	}
	if len(result.Revisions) > 0 || !state.Begun {
		v.AcceptState(state)
	}
	return result, problems.Result("recovered")
}

func recoverCatalog(ctx context.Context, v *session.Vault, j *session.Job) error {
	v.Cache.Remove(packs.CatalogFile)
	cached, err := v.JobAt(ctx, j.State, session.Needs{})
	if err != nil {
		return err
	}
	defer cached.Close()
	if err := cached.Contents.(*packs.Layout).LoadCatalog(ctx); err != nil {
		return err
	}
	if !j.State.Begun && len(j.State.Current()) == 0 {
		v.AcceptState(j.State)
		return hint.With(hint.Errorf(session.ErrDamaged, "%s has lost all its revisions, and packs hold no names", v.Opt.Name()),
			"get them from a copy with: quire repair %s --from COPY; or back up again, which uploads only what the packs lack, and then run recover once more", v.Opt.Argument())
	}
	return nil
}
