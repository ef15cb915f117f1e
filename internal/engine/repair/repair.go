// Package repair heals a vault from a copy or from the source, and recovers one from what is left of it.
package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retrieval"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/engine/verify"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/pagestore"
	"github.com/quire-backup/quire/internal/vault/store"
)

// Options is explained by sync.RepairOptions.
type Options struct {
	From    backend.Backend
	Sources []string
	Wait    bool
	Tier    string
}

// Result is explained by sync.RepairResult.
type Result struct {
	Healed                []string
	Revisions, IndexPages int64
	Damage                []verify.Damage
	Objects               int64
}

// Run reads the whole vault and stores anew what is damaged, for old revisions too.
// What stays damaged is left on record, and comes with ErrDamaged.
func Run(ctx context.Context, v *session.Vault, opt Options) (Result, error) {
	retrieve := retrieval.Options{Tier: opt.Tier, Wait: opt.Wait}
	if err := cmp.Or(v.NeedFull("repair a vault"), v.MayChange(backend.Write), retrieve.Check()); err != nil {
		return Result{}, err
	}
	r := &mending{vault: v, sources: opt.Sources}
	if err := v.WarnOfRollback(ctx); err != nil {
		return r.result, err
	}
	if _, err := keychange.Mend(ctx, v); err != nil {
		return r.result, err
	}
	if opt.From != nil {
		if err := r.openCopy(ctx, opt.From); err != nil {
			return r.result, err
		}
	}
	defer func() {
		if r.copy != nil {
			r.copy.Close()
		}
	}()
	if r.copy != nil {
		if err := v.NewLedger().MendRolls(ctx, r.copy.Ledger); err != nil {
			return r.result, err
		}
	}
	err := r.mend(ctx, 1)
	if len(r.result.Damage) > 0 {
		err = r.mendFromArchives(ctx, retrieve, err)
	}
	return r.result, err
}

// mend heals what it can with the objects that can be read now. It looks for damage in a share of the contents, beside what is on record.
func (r *mending) mend(ctx context.Context, share float64) error {
	v, needs := r.vault, session.Needs{Writes: backend.Write, AsStored: true, Mends: true}
	r.result.Damage, r.inCopy = nil, nil
	look, again := verify.Options{Data: share, Record: true}, []string(nil)
	if v.Keys.Parity() > 0 {
		healed, whole, err := r.fromParity(ctx, share, needs)
		if err != nil {
			return err
		}
		if whole { // All else has just been read.
			look.Data, again = 0, healed
		}
	}
	// Revisions come first and then their pages, since each says what else there should be.
	for _, step := range []func(context.Context, *session.Lease) error{r.healRecords, r.healPages} {
		if err := session.WithLease(ctx, v, needs, step); err != nil {
			return err
		}
	}
	if err := r.renewParity(ctx, needs); err != nil {
		return err
	}
	c, err := r.inspect(ctx, look, needs, again...)
	if err == nil && len(c.Result.Damage) > 0 {
		if err = session.WithLease(ctx, v, needs, func(ctx context.Context, lease *session.Lease) error { return r.healContents(ctx, lease, c) }); err == nil {
			c, err = verify.Inspect(ctx, v, verify.Options{Record: true}, needs)
		}
	}
	if err != nil {
		return err
	}
	slices.Sort(r.result.Healed)
	r.untried = c.Untried
	if r.result.Damage = c.Result.Damage; len(c.Result.Damage) > 0 {
		err = v.Report.With(hint.Errorf(report.ErrDamaged, "%s is still damaged in %s", v.Report.Name(), human.Count(len(c.Result.Damage), "place")), report.RepairWithMore)
		if advice := hint.Of(c.Result.Damage[0].Err); advice != "" {
			err = hint.With(err, "%s", advice)
		}
	}
	return err
}

// inspect is verify.Inspect, and says if that has left contents unread.
func (r *mending) inspect(ctx context.Context, opt verify.Options, needs session.Needs, again ...string) (*verify.Check, error) {
	c, err := verify.Inspect(ctx, r.vault, opt, needs, again...)
	if err == nil && c.Result.ObjectsArchived > 0 {
		unread := fmt.Errorf("the repair has not read %s in the archive", human.Count(c.Result.ObjectsArchived, "object"))
		r.vault.Report.WarnOnce("archived", r.vault.Report.With(unread, report.RetrieveAll))
	}
	return c, err
}

type mending struct {
	vault *session.Vault
	// copy reads another vault with this one's keys. It may be nil.
	copy    *session.View
	sources []string
	// rotten is the parity that was found at fault.
	rotten map[string]error
	// inCopy has the archived objects of the copy that hold files which are still damaged. Untried is verify.Check's.
	inCopy, untried []string
	result          Result
}

func (r *mending) openCopy(ctx context.Context, b backend.Backend) (err error) {
	other := r.vault.On(b)
	if err := other.Store.Allows(backend.Read); err != nil {
		return err
	}
	switch keys, err := keystore.TakeSurvey(ctx, other.Store); {
	case err != nil:
		return err
	case keys.ID() == "" && keys.Stored.Missing():
		return hint.Errorf(report.ErrNoVault, "there is no vault to repair from")
	case keys.ID() != "" && keys.ID() != r.vault.Keys.ID():
		return errors.New("the vault to repair from is a different vault, not a copy of this one")
	}
	r.copy, err = session.NewView(ctx, other, false)
	return err
}

// healRecords puts back revisions, and the small objects beside them.
func (r *mending) healRecords(ctx context.Context, lease *session.Lease) error {
	w := lease.View
	rows, err := r.wantedRows(ctx, w)
	if err != nil {
		return err
	}
	loaded, err := w.LoadAll(ctx, rows)
	if err != nil {
		return err
	}
	if err := r.healMarkers(ctx, lease, loaded); err != nil {
		return err
	}
	for _, l := range loaded {
		if l.Damage == nil {
			continue
		}
		if err := r.healRevision(ctx, lease, l.Row); err != nil {
			return err
		}
	}
	if filler, err := objectio.All(ctx, r.vault.Store, object.ReserveName, store.ReserveSize); objectio.IsDamage(err) || err == nil && !slices.Equal(filler, store.Reserve(r.vault.Keys.ID())) {
		if err := r.vault.Store.PutReserve(ctx, r.vault.Keys.ID()); err != nil && !errors.Is(err, backend.ErrFull) {
			return err
		}
	}
	return nil
}

// healMarkers gives revisions the pins and the confirmations that they have in the copy. It comes
// before any of them is put back, since keep rules would otherwise take that for a crashed backup's.
func (r *mending) healMarkers(ctx context.Context, lease *session.Lease, loaded []ledger.Loaded) error {
	if r.copy == nil {
		return nil
	}
	w, recorded := lease.View, false
	for _, l := range loaded {
		theirs := r.copy.State.Row(l.RevisionName)
		if theirs == nil || !theirs.Stored || l.Forgotten {
			continue
		}
		if err := w.Ledger.MendPins(ctx, w.State, r.copy.State, l.ID); err != nil {
			return err
		}
		if l.Confirmed || !theirs.Confirmed || theirs.Forgotten {
			continue
		}
		// Its contents may not be back yet. While there is a record of damage, no backup takes its word for them.
		if !recorded {
			if err := cmp.Or(lease.Need(ctx), w.Ledger.RecordDamage(ctx, ledger.NewDamage())); err != nil {
				return err
			}
			recorded = true
		}
		if err := w.Ledger.Confirm(ctx, l.Row); err != nil {
			return err
		}
	}
	return nil
}

// wantedRows returns the revisions that the vault should have. The copy may show some of
// which no trace is left here.
func (r *mending) wantedRows(ctx context.Context, w *session.View) ([]*ledger.Row, error) {
	vanished, err := w.Vanished(ctx)
	if err != nil {
		return nil, err
	}
	rows := w.State.Current()
	if r.copy == nil {
		return append(rows, vanished...), nil
	}
	for _, row := range r.copy.State.Current() {
		i := slices.IndexFunc(vanished, func(v *ledger.Row) bool { return v.Folder == row.Folder && v.ID == row.ID })
		if i >= 0 {
			vanished = slices.Delete(vanished, i, i+1)
		}
		own := w.State.Folder(row.Folder)
		beforeRestart := len(own) > 0 && own[0].Sequence >= commit.RestartSequence && row.Sequence < commit.RestartSequence
		lost := i >= 0 || !w.State.Begun || beforeRestart || row.Sequence >= w.State.LastSequence(row.Folder)
		if w.State.Row(row.RevisionName) == nil && row.Stored && lost {
			rows = append(rows, &ledger.Row{RevisionName: row.RevisionName})
		}
	}
	return append(rows, vanished...), nil
}

func (r *mending) healRevision(ctx context.Context, lease *session.Lease, row *ledger.Row) error {
	var other *ledger.Ledger
	if r.copy != nil && r.copy.State.Holds(row.RevisionName) {
		other = r.copy.Ledger
	}
	rev, sealed, err := lease.View.Ledger.Donor(ctx, r.vault.Cache, other, row)
	if rev == nil {
		return err
	}
	if err := lease.Need(ctx); err != nil {
		return err
	}
	if !slices.Equal(lease.State.Names(object.Recovery), lease.View.State.Names(object.Recovery)) { // It may have set the revision aside.
		return report.ErrOvertaken
	}
	// Its parent may have been forgotten in the copy, and the proof of that must come along.
	if r.copy != nil && lease.State.InFolder(row.Folder, rev.Parent) == nil {
		if parent := r.copy.State.InFolder(row.Folder, rev.Parent); parent != nil && parent.Gone() {
			if err := forgetUnlessHidden(ctx, lease, parent.RevisionName); err != nil {
				return err
			}
		}
	}
	r.result.Revisions++
	return lease.View.Ledger.PutRevision(ctx, r.vault.Cache, row, sealed)
}

// forgetUnlessHidden accounts for a revision that the copy has forgotten. One that someone has hidden
// in this vault can still be recovered, and the marker would let a prune delete its contents.
func forgetUnlessHidden(ctx context.Context, lease *session.Lease, name object.RevisionName) error {
	hidden, err := lease.View.Ledger.Hidden(ctx, lease.State)
	if err != nil || slices.ContainsFunc(hidden, func(row *ledger.Row) bool { return row.RevisionName == name }) {
		return err
	}
	return lease.View.Ledger.MarkForgotten(ctx, name)
}

// healPages walks every revision, and stores again each page that only a donor has.
func (r *mending) healPages(ctx context.Context, lease *session.Lease) error {
	cached, err := session.NewView(ctx, r.vault.Parts, false)
	if err != nil {
		return err
	}
	defer cached.Close()
	source := &healingSource{Source: lease.View.Pages, donors: []manifest.Source{cached.Pages}, sink: commit.NewSink(ctx, lease), healed: map[manifest.ID]bool{}}
	if r.copy != nil {
		source.donors = append(source.donors, r.copy.Pages)
	}
	all := usage.Walk{
		Source: source, Times: 1,
		Lost: func(*manifest.Revision, *manifest.LostError) error { return nil }, // The check that follows reports it.
		Page: func(ref manifest.Ref, isList bool) error {
			if isList {
				if _, err := source.Load(ctx, ref, nil); !objectio.IsDamage(err) {
					return err
				}
			}
			return nil
		},
	}
	loaded, err := lease.View.LoadAll(ctx, lease.View.State.Current())
	for i := 0; err == nil && i < len(loaded); i++ {
		if loaded[i].Damage == nil {
			err = all.Revision(ctx, loaded[i].Revision)
		}
	}
	r.result.IndexPages += int64(len(source.healed))
	return cmp.Or(err, source.sink.Close(), r.vault.Store.Flush(ctx))
}

// healingSource stores a damaged page again as it reads it from a donor. The page keeps
// its id, by which the catalog finds the new copy.
type healingSource struct {
	manifest.Source
	donors []manifest.Source
	sink   *pagestore.Sink
	healed map[manifest.ID]bool
}

func (s *healingSource) Load(ctx context.Context, ref manifest.Ref, ahead []manifest.Ref) ([]byte, error) {
	page, damage := s.Source.Load(ctx, ref, ahead)
	if !objectio.IsDamage(damage) {
		return page, damage
	}
	for _, donor := range s.donors {
		page, err := donor.Load(ctx, ref, ahead)
		if objectio.IsDamage(err) {
			continue
		}
		if err == nil {
			s.healed[ref.ID] = true
			_, err = s.sink.Store(ctx, page)
		}
		if err != nil {
			return nil, fmt.Errorf("healing the index: %w", err)
		}
		return page, nil
	}
	return nil, damage
}
