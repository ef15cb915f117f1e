package sync_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/sync"
)

// threeDays leaves a revision on each of 10, 11 and 12 March.
func threeDays(w *world) (ids []string) {
	at := func(name string) string { return filepath.Join(w.source, name) }
	for _, edit := range []func(){
		func() { w.write("diary: monday", "dir/old: same", "doomed: soon gone") },
		func() { w.ok(os.WriteFile(at("diary"), []byte("tuesday"), 0o644)) },
		func() { w.ok(errors.Join(os.Remove(at("doomed")), os.Rename(at("dir/old"), at("dir/new")))) },
	} {
		edit()
		ids = append(ids, w.backup().Revision.ID)
		w.now = w.now.Add(24 * time.Hour)
	}
	return ids
}

func TestMoments(t *testing.T) {
	w := newWorld(t, sync.Files)
	ids := threeDays(w)
	for at, want := range map[string]string{
		"": ids[2], "LATEST": ids[2], "latest~2": ids[0], strings.ToUpper(ids[1][:9]): ids[1],
		"2026-03-10": ids[0], "11 March 2026 13:00": ids[1], "36h": ids[1],
	} {
		e, err := w.view().Stat(w.ctx, at, "photos/diary")
		w.equal([]any{at, e.Revision, err}, []any{at, want, nil})
	}
	for _, at := range []string{"latest~3", "2026-03-09", "ffffffffffff"} {
		_, err := w.view().Stat(w.ctx, at, "photos")
		if w.is(err, fs.ErrNotExist); !strings.Contains(hint.Of(err), ids[0]) {
			t.Errorf("%s: the hint is %q", at, hint.Of(err))
		}
	}
	_, err := w.view().Stat(w.ctx, "03/04/2026", "photos")
	w.is(err, sync.ErrInvalid)
}

func TestHistory(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		ids := threeDays(w)
		view := w.view()
		for path, want := range map[string][]string{
			"photos/diary":  {ids[1] + " changed", ids[0] + " added"},
			"photos/doomed": {ids[2] + " removed", ids[0] + " added"},
			"photos/dir":    {ids[2] + " changed", ids[0] + " added"},
		} {
			versions, err := view.Log(w.ctx, "", path)
			w.ok(err)
			var got []string
			for _, v := range versions {
				got = append(got, v.Revision.ID+" "+v.Change.Kind)
			}
			w.equal(got, want)
		}

		var got []string
		w.ok(view.Diff(w.ctx, "photos", ids[0], "", func(c sync.Change) error {
			if !c.Entry.Mode.IsDir() {
				got = append(got, fmt.Sprint(c.Kind, " ", c.From, ">", c.Entry.Path))
			}
			return nil
		}))
		w.equal(got, []string{"changed >photos/diary", "removed >photos/doomed", "moved photos/dir/old>photos/dir/new"})

		got = nil
		w.ok(view.Find(w.ctx, "", "d*[dy]", func(m sync.Match) error {
			got = append(got, fmt.Sprint(m.Entry.Path, " ", m.Deleted, " ", m.Entry.Revision))
			return nil
		}))
		w.equal(got, []string{"photos/diary false " + ids[2], "photos/doomed true " + ids[1]})

		sizes, err := view.Sizes(w.ctx, "", "photos")
		w.equal([]any{sizes, err}, []any{[]sync.Size{{Path: "photos/diary", Files: 1, Bytes: 7}, {Path: "photos/dir", Dir: true, Files: 1, Bytes: 4}}, nil})
	})
}

func TestWhatARevisionAloneCostsIsWhatForgettingItFrees(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		w.writeRandom("shared", 1, 1<<20)
		// It goes first, or a short chunk of the other could share its pack, as waste that a prune lets be.
		earlier := w.backup().Revision.ID
		w.writeRandom("own", 2, 2<<20)
		first := w.backup().Revision.ID
		w.forget(sync.ForgetOptions{Revisions: []string{earlier}})
		w.prune()
		w.writeRandom("own", 3, 10)
		w.backup()
		costs, _, err := w.view().Costs(w.ctx)
		w.ok(err)
		before := w.size(under(""))
		predicted := w.forget(sync.ForgetOptions{Revisions: []string{first}, DryRun: true}).BytesFreed
		w.equal(w.size(under("")), before)
		w.forget(sync.ForgetOptions{Revisions: []string{first}})
		for name, figure := range map[string]int64{"alone": costs[0].Alone, "dry run": predicted, "reported": w.prune().BytesFreed, "freed": before - w.size(under(""))} {
			if figure < 2<<20 || figure > 2<<20+2<<20/20 {
				w.Errorf("%s is %d, want a little over 2 MiB", name, figure)
			}
		}
	})
}

func TestRetention(t *testing.T) {
	w := newWorld(t, sync.Files)
	for _, when := range []string{"2025-12-31 23", "2026-02-01 10", "2026-03-01 10", "2099-01-01 10", "2026-03-09 10", "2026-03-10 09", "2026-03-10 10"} {
		var err error
		w.now, err = time.Parse("2006-01-02 15", when)
		w.ok(err)
		w.write(when)
		w.backup()
	}
	for rules, want := range map[sync.Retention]string{
		{Last: 2}:                "[last] [last] [] [future date] [] [] []",
		{Hourly: 2, Daily: 2}:    "[hourly daily] [hourly] [daily] [future date] [] [] []",
		{Weekly: 2}:              "[weekly] [] [] [future date] [weekly] [] []",
		{Monthly: 2, Yearly: 9}:  "[monthly yearly] [] [] [future date] [] [monthly] [yearly]",
		{Within: 24 * time.Hour}: "[within] [within] [within] [future date] [] [] []",
	} {
		var got []string
		for _, verdict := range w.forget(sync.ForgetOptions{Keep: rules, DryRun: true}).Verdicts {
			got = append(got, fmt.Sprint(verdict.KeptBy))
		}
		w.equal(strings.Join(got, " "), want)
	}
	for _, opt := range []sync.ForgetOptions{{}, {Keep: sync.Retention{Last: -1}}, {Revisions: []string{"3"}}} {
		_, err := w.Forget(w.ctx, opt)
		w.is(err, sync.ErrInvalid)
	}
}

func TestPruneNeedsProof(t *testing.T) {
	inBothLayouts(t, func(w *world) {
		ids := threeDays(w)
		stored := w.size(contents)
		w.remove(func(name string) bool { return strings.Contains(name, ids[0]) })
		_, err := w.Prune(w.ctx, sync.PruneOptions{})
		w.is(err, sync.ErrDamaged)
		w.equal(w.size(contents), stored)

		w.forget(sync.ForgetOptions{Revisions: ids[:1]})
		w.prune()
		w.verifies()

		w.remove(func(name string) bool { return strings.Contains(name, ids[2]) })
		_, err = w.Prune(w.ctx, sync.PruneOptions{})
		w.is(err, sync.ErrRolledBack)
	})
}
