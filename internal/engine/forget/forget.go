package sync

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// ForgetOptions says which revisions to forget: the named ones, or those that no rule keeps.
type ForgetOptions struct {
	// Revisions are ids, or unique prefixes of them.
	Revisions []string
	Keep      Retention
	// Folders, if any, are the only ones that Keep is applied to.
	Folders []string
	DryRun  bool
}

// Verdict is what becomes of one revision.
type Verdict struct {
	// Revision has only an ID, and perhaps a Folder, if it cannot be read.
	Revision Revision
	// KeptBy names the rules that keep it, such as "daily". It is empty if it is forgotten.
	KeptBy []string
}

// ForgetResult is what Forget decided.
type ForgetResult struct {
	// Verdicts are by folder, and then newest first.
	Verdicts []Verdict
	// BytesFreed is set by a dry run: what a prune would free afterwards.
	BytesFreed int64
}

// Forget removes revisions from the history. Their contents stay until Prune.
// Rules never remove a folder's last revision. Naming a revision that is lost or damaged
// is how to accept that loss, which lets Prune go on.
func (v *Vault) Forget(ctx context.Context, opt ForgetOptions) (result ForgetResult, err error) {
	if err := opt.check(); err != nil {
		return result, err
	}
	needs := jobOptions{writes: backend.Write | backend.Remove, damage: true}
	if opt.DryRun {
		needs.writes = 0
	}
	j, err := v.start(ctx, needs)
	if err != nil {
		return result, err
	}
	defer j.close()
	var doomed []*ledger.Row
	if len(opt.Revisions) > 0 {
		result.Verdicts, doomed, err = j.forgetNamed(ctx, opt.Revisions)
	} else {
		result.Verdicts, doomed, err = j.forgetByRules(ctx, opt)
	}
	if err != nil {
		return ForgetResult{}, err
	}
	slices.SortStableFunc(result.Verdicts, func(a, b Verdict) int { return cmp.Compare(a.Revision.Folder, b.Revision.Folder) })
	if opt.DryRun {
		result.BytesFreed, err = j.wouldFree(ctx, doomed)
		return result, err
	}
	return result, j.forget(ctx, doomed, result.Verdicts)
}

func (opt ForgetOptions) check() error {
	switch {
	case len(opt.Revisions) > 0 && (opt.Keep != Retention{} || len(opt.Folders) > 0):
		return hint.Errorf(ErrInvalid, "give either revisions or keep rules, not both")
	case len(opt.Revisions) == 0 && opt.Keep == Retention{}:
		return hint.With(hint.Errorf(ErrInvalid, "no revision and no keep rule was given, so nothing is forgotten"), "for example: --keep-daily 7 --keep-monthly 12")
	}
	return opt.Keep.check()
}

func (j *job) forgetNamed(ctx context.Context, names []string) (verdicts []Verdict, doomed []*ledger.Row, err error) {
	rows := j.state.Current()
	for _, name := range names {
		word := strings.ToLower(strings.TrimSpace(name))
		if len(word) < weakPrefix {
			return nil, nil, hint.Errorf(ErrInvalid, "%q is too short: give at least %d digits of a revision's id, or a rule such as --keep-last", name, weakPrefix)
		}
		matches := withPrefix(rows, word)
		if len(matches) == 0 {
			traces, err := j.vanished(ctx)
			if err != nil {
				return nil, nil, err
			}
			matches = withPrefix(traces, word)
		}
		if len(matches) == 0 {
			return nil, nil, hint.With(fmt.Errorf("there is no revision %s", name), "%s", j.candidates(ctx, rows))
		}
		row, err := j.pick(ctx, name, matches)
		if err != nil {
			return nil, nil, err
		}
		if !slices.ContainsFunc(doomed, func(r *ledger.Row) bool { return r.ID == row.ID }) {
			doomed = append(doomed, row)
		}
	}
	loaded, err := j.loadAll(ctx, doomed)
	if err != nil {
		return nil, nil, err
	}
	for _, l := range loaded {
		verdicts = append(verdicts, Verdict{Revision: j.describe(ctx, l)})
	}
	return verdicts, doomed, nil
}

func (j *job) describe(ctx context.Context, l ledger.Loaded) Revision {
	if l.Revision != nil {
		return revisionOf(l.Revision)
	}
	return Revision{ID: l.ID, Sequence: l.Sequence, Folder: j.nameOf(ctx, j.state.Folder(l.Folder))}
}

func (j *job) forgetByRules(ctx context.Context, opt ForgetOptions) (verdicts []Verdict, doomed []*ledger.Row, err error) {
	folders, chosen := j.state.Folders(), map[string]bool{}
	for _, name := range opt.Folders {
		readings, err := j.readings(ctx, name)
		if err != nil {
			return nil, nil, err
		}
		if readings[0].path != "" {
			return nil, nil, hint.Errorf(ErrInvalid, "%s is not a folder but a path in one", name)
		}
		chosen[readings[0].rows[0].Folder] = true
	}
	for _, rows := range folders {
		if len(chosen) > 0 && !chosen[rows[0].Folder] {
			continue
		}
		loaded, err := j.loadAll(ctx, rows)
		if err != nil {
			return nil, nil, err
		}
		slices.Reverse(loaded)
		for i, keptBy := range opt.Keep.apply(loaded, j.tuning.Now()) {
			if verdicts = append(verdicts, Verdict{j.describe(ctx, loaded[i]), keptBy}); len(keptBy) == 0 {
				doomed = append(doomed, loaded[i].Row)
			}
		}
	}
	return verdicts, doomed, nil
}

func (j *job) forget(ctx context.Context, doomed []*ledger.Row, verdicts []Verdict) error {
	if len(doomed) == 0 {
		return nil
	}
	var refused map[string]error
	err := j.withRoom(ctx, func() (err error) {
		refused, err = j.ledger.Forget(ctx, doomed)
		return err
	})
	if err != nil {
		return err
	}
	var denied error
	for i, verdict := range verdicts {
		if why := refused[verdict.Revision.ID]; isLock(why) {
			verdicts[i].KeptBy = []string{"locked"}
		} else if why != nil {
			verdicts[i].KeptBy, denied = []string{"undeletable"}, why
		}
	}
	if denied != nil {
		return fmt.Errorf("the store would not delete %s: %w", count(len(refused), "revision"), denied)
	}
	if len(refused) > 0 {
		j.opt.warnf("%s cannot be forgotten until the store's lock runs out", count(len(refused), "revision"))
	}
	return nil
}
