package sync_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

var seeds = flag.Int("seeds", 3, "how many seeds the tests on random trees try")

func eachSeed(t *testing.T, test func(w *world, seed uint64)) {
	count := *seeds
	if testing.Short() {
		count = 1
	}
	for seed := range uint64(count) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			inBothLayouts(t, func(w *world) { test(w, seed) })
		})
	}
}

func TestRandomTreesComeBackExactly(t *testing.T) {
	eachSeed(t, func(w *world, seed uint64) {
		w.ok(testtree.Build(w.source, seed, testtree.Options{Nodes: 120, MaxSize: 1 << 20}))
		w.backup()
		if again := w.backup(); again.Changed {
			w.Fatalf("an unchanged tree gave a revision: %+v", again)
		}
		w.newMachine()
		w.restoresAs("", w.snapshot())
		w.verifies()
	})
}

func TestModel(t *testing.T) {
	eachSeed(t, func(w *world, seed uint64) {
		random, shape := rand.New(rand.NewPCG(seed, 1)), testtree.Options{Nodes: 40, MaxSize: 60 << 10}
		w.ok(testtree.Build(w.source, seed, shape))
		model := map[string]testtree.Tree{w.backup().Revision.ID: w.snapshot()}
		forget := func(opt sync.ForgetOptions) {
			for _, verdict := range w.forget(opt).Verdicts {
				if len(verdict.KeptBy) == 0 {
					delete(model, verdict.Revision.ID)
				}
			}
		}
		for range 40 {
			switch ids := slices.Sorted(maps.Keys(model)); random.IntN(12) {
			case 0:
				forget(sync.ForgetOptions{Keep: sync.Retention{Last: 1 + random.IntN(4)}})
			case 1, 2:
				if len(ids) > 0 {
					forget(sync.ForgetOptions{Revisions: []string{ids[random.IntN(len(ids))]}})
				}
			case 3, 4:
				w.prune()
			case 5:
				w.newMachine()
			default:
				_, err := testtree.Edit(w.source, random.Uint64(), 1+random.IntN(6), shape)
				w.ok(err)
				model[w.backup().Revision.ID] = w.snapshot()
			}
		}
		w.prune()
		w.newMachine()
		log, err := w.view().Log(w.ctx, "", "")
		w.ok(err)
		w.equal(len(log), len(model))
		for id, want := range model {
			w.restoresAs(id, want)
		}
		w.verifies()
		w.equal(w.prune().ObjectsDeleted, 0)
	})
}
