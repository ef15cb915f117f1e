// Package forget decides which revisions go, by name or by keep rules.
package forget

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/prune"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Options is explained by sync.ForgetOptions.
type Options struct {
	Revisions  []string
	Keep       Retention
	Folders    []string
	DryRun     bool
	Unattended bool
}

// Verdict is explained by sync.Verdict.
type Verdict struct {
	Revision index.Revision
	KeptBy   []string
}

// Result is explained by sync.ForgetResult.
type Result struct {
	Verdicts   []Verdict
	BytesFreed int64
}

// Run removes the named revisions, or those that no rule keeps.
func Run(ctx context.Context, v *session.Vault, opt Options) (Result, error) {
	if err := cmp.Or(opt.check(v.Report), v.NeedFull("forget revisions")); err != nil {
		return Result{}, err
	}
	if opt.DryRun {
		return session.WithView(ctx, v, session.Needs{}, func(w *session.View) (Result, error) { return preview(ctx, w, opt) })
	}
	return session.WithView(ctx, v, session.Needs{Writes: backend.Write | backend.Remove}, func(w *session.View) (Result, error) {
		p, err := makePlan(ctx, w, opt)
		if err != nil {
			return Result{}, err
		}
		done, err := deletion.Apply(ctx, w, p.Plan)
		if errors.Is(err, report.ErrDamaged) { // The plan was refused, and nothing of it holds.
			return Result{}, err
		}
		if err == nil {
			err = p.noteOutcome(ctx, w, done.Refused)
		}
		return p.result(), err
	})
}

func preview(ctx context.Context, w *session.View, opt Options) (Result, error) {
	p, err := makePlan(ctx, w, opt)
	if err == nil {
		err = deletion.Check(ctx, w, p.Plan)
	}
	if err != nil {
		return Result{}, err
	}
	result := p.result()
	freed, err := prune.Estimate(ctx, w, slices.Concat(p.Named, p.Expired))
	if result.BytesFreed = freed.BytesFreed; errors.Is(err, report.ErrDamaged) {
		w.Report.Warn(err)
		return result, nil
	}
	return result, err
}

// plan is what goes, and a verdict on each revision that was looked at.
type plan struct {
	deletion.Plan
	verdicts []Verdict
	// rows has the revision of each verdict.
	rows []*ledger.Row
}

func makePlan(ctx context.Context, w *session.View, opt Options) (*plan, error) {
	p := new(plan)
	if len(opt.Revisions) > 0 {
		return p, p.addNamed(ctx, w, opt.Revisions)
	}
	return p, p.addExpired(ctx, w, opt)
}

func (p *plan) add(ctx context.Context, w *session.View, l ledger.Loaded, keptBy []string) {
	p.verdicts, p.rows = append(p.verdicts, Verdict{locate.Describe(ctx, w, l), keptBy}), append(p.rows, l.Row)
}

func (p *plan) result() Result {
	return Result{Verdicts: slices.SortedStableFunc(slices.Values(p.verdicts), func(a, b Verdict) int { return cmp.Compare(a.Revision.Folder, b.Revision.Folder) })}
}

func (opt Options) check(r *report.Reporter) error {
	switch {
	case len(opt.Revisions) > 0 && (opt.Keep != Retention{} || len(opt.Folders) > 0):
		return hint.Errorf(report.ErrInvalid, "give either revisions or keep rules, not both")
	case len(opt.Revisions) == 0 && opt.Keep == Retention{}:
		return r.With(hint.Errorf(report.ErrInvalid, "no revision and no keep rule was given, so nothing is forgotten"), report.GiveKeepRules)
	}
	return opt.Keep.check()
}

func (p *plan) addNamed(ctx context.Context, w *session.View, names []string) error {
	traces := sync.OnceValues(func() ([]*ledger.Row, error) { return w.Vanished(ctx) })
	for _, name := range names {
		row, err := named(ctx, w, name, traces)
		if err != nil {
			return err
		}
		// A pin names only an id, so the whole name is how to be rid of another object that has the same.
		if pin := w.State.PinOf(row.ID, w.Tuning.Now()); pin != nil && pin.Why == ledger.ByHand && row.Stored {
			if _, err := w.Load(ctx, row); w.State.Typed(row.RevisionName) == row.ID || !objectio.IsDamage(err) {
				return w.Report.With(fmt.Errorf("revision %s is pinned", row.ID), report.Unpin, row.ID)
			}
		}
		if !slices.ContainsFunc(p.Named, func(r *ledger.Row) bool { return r.RevisionName == row.RevisionName }) {
			p.Named = append(p.Named, row)
		}
	}
	loaded, err := w.LoadAll(ctx, p.Named)
	for i := 0; err == nil && i < len(loaded); i++ {
		p.add(ctx, w, loaded[i], nil)
	}
	return err
}

// named finds a revision that is there, that has vanished, or that a recovery has stranded.
func named(ctx context.Context, w *session.View, name string, traces func() ([]*ledger.Row, error)) (*ledger.Row, error) {
	word := strings.ToLower(strings.TrimSpace(name))
	if len(word) < locate.WeakPrefix {
		return nil, w.Report.With(hint.Errorf(report.ErrInvalid, "%q is too short: give at least %d digits of a revision's id", name, locate.WeakPrefix), report.GiveKeepRules)
	}
	matches := locate.WithPrefix(w.State.Current(), word)
	// A write-only key can have a message say that a revision is lost, and give it the id of a true one.
	if len(matches) == 0 || w.Keys.File.Signed() {
		vanished, err := traces()
		if err != nil {
			return nil, err
		}
		matches = append(matches, locate.WithPrefix(vanished, word)...)
	}
	if len(matches) == 0 {
		stranded, err := tamper.Stranded(ctx, w)
		if err != nil {
			return nil, err
		}
		matches = locate.WithPrefix(stranded, word)
	}
	if len(matches) == 0 {
		return nil, locate.WithCandidates(ctx, w, fmt.Errorf("there is no revision %s", name), w.State.Current())
	}
	return locate.Pick(ctx, w, name, matches)
}

func (p *plan) addExpired(ctx context.Context, w *session.View, opt Options) error {
	chosen, err := locate.Folders(ctx, w, opt.Folders)
	if err != nil {
		return err
	}
	var folders [][]candidate
	for _, rows := range chosen {
		loaded, err := w.LoadAll(ctx, rows)
		if err != nil {
			return err
		}
		folders = append(folders, candidates(w.State, loaded))
	}
	if w.Keys.File.Signed() {
		if err := p.markPlaceless(ctx, w, folders); err != nil {
			return err
		}
	}
	for _, revs := range folders {
		for i, keptBy := range judge(revs, opt, w.State, w.Tuning.Now()) {
			if p.add(ctx, w, revs[i].Loaded, keptBy); len(keptBy) == 0 {
				p.Expired = append(p.Expired, revs[i].Row)
			}
		}
	}
	return nil
}

// candidates returns a folder's revisions, newest first. However many rewrites of one revision there are, they take one place at most.
func candidates(s *ledger.State, loaded []ledger.Loaded) (revs []candidate) {
	placed := map[string]bool{}
	for _, l := range slices.Backward(loaded) {
		c := candidate{Loaded: l, placeless: l.Forgotten, duplicate: l.IsDuplicate(s)}
		if rev := l.Revision; rev != nil && !c.placeless && !c.duplicate {
			c.placeless, placed[rev.Line()] = rev.Rewrite.Placeless || manifest.WasRecovered(rev) || placed[rev.Line()], placed[rev.Line()] || l.Confirmed
		}
		revs = append(revs, c)
	}
	return revs
}

// noteOutcome puts into the verdicts why some revisions have stayed after all.
func (p *plan) noteOutcome(ctx context.Context, w *session.View, refused map[string]error) error {
	var denied []error
	locked, alarmed := 0, false
	for i, row := range p.rows {
		switch why := refused[row.Name()]; {
		case why == nil:
			alarmed = alarmed || len(p.verdicts[i].KeptBy) == 0 && w.State.PinOf(row.ID, w.Tuning.Now()) != nil
		case errors.Is(why, deletion.ErrPinned):
			p.verdicts[i].KeptBy = []string{"pinned"}
		case errors.Is(why, backend.ErrLocked):
			p.verdicts[i].KeptBy, locked = []string{"locked"}, locked+1
		default:
			p.verdicts[i].KeptBy, denied = []string{"undeletable"}, append(denied, why)
		}
	}
	if len(denied) > 0 {
		return fmt.Errorf("the store would not delete %s: %w", human.Count(len(denied), "revision"), denied[0])
	}
	if locked > 0 {
		w.Report.Warnf("%s cannot be forgotten until the store's lock runs out", human.Count(locked, "revision"))
	}
	if !alarmed {
		return nil
	}
	_, err := w.NoteAlarms(ctx) // Forgetting a revision answers its alarm.
	return err
}
