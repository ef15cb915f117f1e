package model_test

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/object"
	quire "github.com/quire-backup/quire/sync"
)

// The tests of this file have a revision that cannot be restored compete with one that can.

// backUpAndList returns what a backup adds to the bucket. The model does not owe its revision.
func (w *world) backUpAndList(machine, folder string, state int) map[string][]byte {
	before := w.bucket.Objects()
	w.must("backup", w.backUp(machine, folder, state))
	w.revisions = w.revisions[:len(w.revisions)-1]
	added := w.bucket.Objects()
	maps.DeleteFunc(added, func(name string, _ []byte) bool { _, old := before[name]; return old })
	return added
}

// crash leaves a revision whose contents a prune took while its backup slept, and which died between its commit
// and its last check. It returns the revision's name, and the contents that are gone.
func (w *world) crash(machine, folder string, state int) (revision string, contents map[string][]byte) {
	contents = map[string][]byte{}
	for name, data := range w.backUpAndList(machine, folder, state) {
		switch n := object.Parse(name); {
		case n.Kind == object.Revision:
			revision = n.Text
		case n.Kind.IsContents():
			contents[name] = data
			fallthrough
		case n.Kind == object.Confirmation, n.Kind.IsParity():
			w.bucket.Rot(name, nil)
		}
	}
	return revision, contents
}

func TestAFalseConfirmationGivesACrashedRevisionNoPlace(t *testing.T) {
	for _, c := range []struct {
		name, machine, folder string
		junk                  bool
		wait                  time.Duration
	}{
		{"as it is", desktop, "home", false, 0},
		{"completed with junk", desktop, "home", true, 0},
		{"the stolen key's own, past its probation", server, "srv", true, grace + day},
	} {
		t.Run(c.name, func(t *testing.T) {
			inShapes(t, shapes, func(w *world) {
				revision, contents := w.crash(c.machine, c.folder, 3)
				w.bucket.Pass(c.wait)
				in := w.intrude()
				if c.junk {
					in.putBack(contents)
				}
				in.put(in.marker(revision+object.ConfirmationSuffix), nil)
				w.must("keep rules", w.forget(laptop, 1), w.forget(laptop, 1))
				w.wantIn("the vault", w.bucket, w.revisions)
			})
		})
	}
}

func TestAnIndexThatOnlyTheCacheHoldsGivesNoPlace(t *testing.T) {
	inShapes(t, shapes, func(w *world) {
		added := w.backUpAndList(laptop, "home", 3)
		w.must("filling the cache", w.forget(laptop, 2))
		for name := range added {
			if object.Parse(name).Kind == object.IndexPack {
				w.bucket.Rot(name, nil)
			}
		}
		w.must("keep rules", w.forget(laptop, 1))
		w.wantIn("the vault", w.bucket, w.revisions)
	})
}

// The intruder has kept the true contents, stores junk under their names, and shows the true ones only while keep rules read them.
func TestContentsThatAreShownForAMomentGiveNoPlace(t *testing.T) {
	inShapes(t, shapes[:2], func(w *world) {
		revision, contents := w.crash(desktop, "home", 3)
		in := w.intrude()
		in.putBack(contents)
		for name, data := range contents {
			in.put(name, data)
		}
		in.put(in.marker(revision+object.ConfirmationSuffix), nil)
		var read atomic.Bool
		spoil := sync.OnceFunc(func() {
			w.bucket.Pass(time.Second)
			in.putBack(contents)
		})
		w.gate = func(op faults.Op, do func() error) error {
			if op.Kind == "get" && contents[op.Name] != nil {
				read.Store(true)
			} else if op.Kind == "versions" && op.Name == "" && read.Load() {
				spoil()
			}
			return do()
		}
		_ = w.forget(laptop, 1) // It may refuse.
		w.gate = nil
		w.wantIn("the vault", w.bucket, w.revisions)
	})
}

func TestKeepRulesReadNewContentsOnce(t *testing.T) {
	inShapes(t, shapes, func(w *world) {
		w.must("upkeep", w.backUp(laptop, "home", 1), w.backUp(laptop, "home", 3), w.forget(laptop, 2))
		w.gate = func(op faults.Op, do func() error) error {
			if op.Kind == "get" && object.KindOf(op.Name) == object.File {
				return errors.New("it has been read before")
			}
			return do()
		}
		w.must("keep rules", w.forget(laptop, 1))
		w.wantStored(2)
	})
}

func TestKeepRulesWaitForArchivedContents(t *testing.T) {
	inShapes(t, shapes[1:2], func(w *world) {
		w.must("backup", w.backUp(laptop, "home", 1))
		w.gate = func(op faults.Op, do func() error) error {
			if op.Kind == "get" && object.KindOf(op.Name).IsContents() {
				return backend.ErrArchived
			}
			return do()
		}
		w.must("keep rules", w.forget(laptop, 1))
		w.wantStored(3)
		w.bucket.Pass(grace)
		w.must("keep rules", w.forget(laptop, 1))
		w.wantStored(2)
	})
}

func (w *world) wantStored(revisions int) {
	w.Helper()
	names := slices.DeleteFunc(matching(w.bucket.Objects(), ""), func(name string) bool { return object.KindOf(name) != object.Revision })
	if len(names) != revisions {
		w.Fatalf("the vault has the revisions %s, and should have %d", names, revisions)
	}
}

// putBack stores some objects again, but junk of the same size for contents.
func (in intruder) putBack(objects map[string][]byte) {
	for _, name := range slices.Sorted(maps.Keys(objects)) {
		if data := objects[name]; object.KindOf(name) == object.File {
			in.put(name, check.Noise(1, len(data)))
		} else if object.KindOf(name) == object.ContentPack { // Its table stays true.
			in.put(name, slices.Concat(data[:100], check.Noise(1, 100), data[200:]))
		} else {
			in.put(name, data)
		}
	}
}

func TestARevisionThatWasSetAsideTakesNoPlace(t *testing.T) {
	for _, c := range []struct {
		shapes   []shape
		leaveOut func(object.Name) bool
	}{
		{shapes, func(object.Name) bool { return false }},
		{shapes, func(n object.Name) bool { return n.Kind.IsContents() }},
		{shapes[2:], func(n object.Name) bool { return n.Kind == object.Revision && !n.IsSpare }},
	} {
		inShapes(t, c.shapes, func(w *world) {
			in := w.intrude()
			added := w.backUpAndList(desktop, "home", 3)
			w.must("recovery", w.recover(laptop))
			maps.DeleteFunc(added, func(name string, _ []byte) bool { return c.leaveOut(object.Parse(name)) })
			in.putBack(added)
			w.must("keep rules", w.forget(laptop, 1))
			w.wantIn("the vault", w.bucket, w.revisions)
		})
	}
}

func TestARecoveryDoesNotSettleWhatIsPutBackMeanwhile(t *testing.T) {
	inShapes(t, shapes[:2], func(w *world) {
		in := w.intrude()
		added := w.backUpAndList(desktop, "home", 3)
		w.gate = func(op faults.Op, do func() error) error {
			if op.Kind == "put" && object.KindOf(op.Name) == object.RecoveryDate {
				in.putBack(added)
			}
			return do()
		}
		if err := w.recover(laptop); err == nil || !strings.Contains(err.Error(), "unfinished") {
			w.Fatalf("got %v", err)
		}
		w.gate = nil
		w.must("the owner's commands", w.recover(laptop), w.forget(laptop, 1))
		w.wantAllBack()
	})
}

// Keep rules have dropped all that a folder had before the intrusion, and the revision that is set aside shares contents with that.
func TestARecoveryThatEmptiesAFolderWarnsAndCanBeUndone(t *testing.T) {
	inShapes(t, shapes, func(w *world) {
		w.intrude()
		w.must("upkeep", w.backUp(laptop, "home", 3), w.forget(laptop, 1), w.prune(laptop))
		var warnings error
		opt := w.options(ownerPassphrase, laptop)
		opt.Warn = func(err error) { warnings = errors.Join(warnings, err) }
		_, result, err := quire.Rewind(w.tuned(), w.backend(), quire.RewindOptions{AsOf: w.intrusion}, opt)
		if w.must("recovery", err); warnings == nil || !strings.Contains(warnings.Error(), "no revision of 1 folder") {
			w.Fatalf("the warnings are %v", warnings)
		}
		w.must("prune", w.prune(laptop))
		w.intrusion = result.Undo
		w.must("undoing the recovery", w.recover(laptop))
		w.wantIn("the vault", w.bucket, w.revisions[1:])
	})
}

// takeOverBeforeUpkeep has keep rules drop the owner's older revision for one that a recovery then sets aside. It returns the time that undoes the recovery.
func (w *world) takeOverBeforeUpkeep() time.Time {
	w.intrude()
	w.must("upkeep", w.backUp(laptop, "home", 3), w.forget(laptop, 1), w.prune(laptop))
	undo := w.bucket.Now()
	w.must("recovery", w.recover(laptop))
	return undo
}

// hasVersionOf reports whether the bucket has a revision's record, hidden or not.
func (w *world) hasVersionOf(id string) (found bool) {
	for v, err := range w.bucket.Connect(nil).(bucket.Versioned).Versions(w.Context(), object.RevisionPrefix) {
		w.must("listing", err)
		found = found || !v.Marker && strings.HasSuffix(v.Name, id)
	}
	return found
}

// pruneWarnings prunes twice, and returns what the second prune has warned of.
func (w *world) pruneWarnings() (warnings string) {
	opt := w.options(ownerPassphrase, laptop)
	opt.Warn = func(err error) { warnings += err.Error() + "\n" }
	v, err := quire.Open(w.tuned(), w.backend(), opt)
	w.must("opening", err, w.prune(laptop))
	w.must("prune", errorOf(v.Prune(w.Context(), quire.PruneOptions{})))
	return warnings
}

func TestAPruneKeepsWhatWasSetAsideInThePlaceOfAForgottenRevision(t *testing.T) {
	for name, meanwhile := range map[string]func(*world){
		"nothing happens": func(*world) {},
		"the intruder writes every object of the data again": func(w *world) {
			in := w.intrude()
			for v, err := range in.store.(bucket.Versioned).Versions(w.Context(), "") {
				if w.must("listing", err); v.Latest && object.KindOf(v.Name).IsData() {
					in.put(v.Name, w.bucket.Objects()[v.Name])
				}
			}
		},
		"the intruder backs up": func(w *world) { w.intrude().backUp("home", 1) },
	} {
		t.Run(name, func(t *testing.T) {
			inShapes(t, shapes, func(w *world) {
				undo := w.takeOverBeforeUpkeep()
				w.bucket.Pass(2 * grace)
				meanwhile(w)
				if warnings := w.pruneWarnings(); !strings.Contains(warnings, w.revisions[2].id) {
					w.Fatalf("the warnings are %q", warnings)
				}
				w.intrusion = undo
				w.must("undoing the recovery", w.recover(laptop))
				w.wantIn("the vault", w.bucket, w.revisions[1:])
			})
		})
	}
}

func TestWhatWasSetAsideGoesOnceTheOwnerHasAnswered(t *testing.T) {
	for name, answer := range map[string]func(*world) error{
		"with a backup":    func(w *world) error { return w.backUp(laptop, "home", 1) },
		"by forgetting it": func(w *world) error { return w.forgetNamed(w.revisions[2].id) },
	} {
		t.Run(name, func(t *testing.T) {
			inShapes(t, shapes, func(w *world) {
				w.takeOverBeforeUpkeep()
				w.bucket.Pass(grace + day)
				if w.must("the answer", answer(w)); w.pruneWarnings() != "" {
					w.Fatalf("the prune still warns")
				}
				if w.hasVersionOf(w.revisions[2].id) {
					w.Fatalf("the bucket still has the revision")
				}
			})
		})
	}
}

func TestAPruneSaysWhatItLeavesForUndoingARecovery(t *testing.T) {
	inShapes(t, shapes, func(w *world) {
		w.must("upkeep", w.backUp(laptop, "home", 3), w.forget(laptop, 1))
		w.intrude().backUp("junk", 1)
		w.must("recovery", w.recover(laptop))
		if warnings := w.pruneWarnings(); !strings.Contains(warnings, "until "+w.bucket.Now().Add(grace).Format(time.DateOnly)) {
			w.Fatalf("the warnings are %q", warnings)
		}
		if w.bucket.Pass(grace + day); w.pruneWarnings() != "" {
			w.Fatalf("the prune still warns")
		}
	})
}

func TestAPruneKeepsAPinnedRevisionThatWasSetAside(t *testing.T) {
	inShapes(t, shapes[:1], func(w *world) {
		w.intrude()
		w.must("the owner's commands", w.backUp(laptop, "home", 3), w.pin(laptop, 2), w.recover(laptop), w.backUp(laptop, "home", 1))
		w.bucket.Pass(2 * grace)
		if id := w.revisions[2].id; !strings.Contains(w.pruneWarnings(), id) || !w.hasVersionOf(id) {
			w.Fatalf("the prune has not kept it, or has not said so")
		}
	})
}

// A prune has taken a backup for dead, which then commits and dies. That prune deletes its index and ends between two sources of a series.
func TestASeriesSharesNoPageThatAPruneTookFromACrashedRevision(t *testing.T) {
	inShapes(t, shapes[:2], func(w *world) {
		w.must("backup", w.backUp(laptop, "first", 0))
		added := w.backUpAndList(laptop, "home", 3)
		lose := func(kind object.Kind) {
			for name := range added {
				if object.KindOf(name) == kind {
					w.bucket.Rot(name, nil)
				}
			}
		}
		lose(object.Confirmation)
		opt := w.options(ownerPassphrase, laptop)
		opt.StateDir = ""
		series := check.Must(quire.Open(w.tuned(), w.backend(), opt)).NewSeries(w.Context())
		defer series.Close()
		if check.Must(series.Backup(w.Context(), sources[0].dir, quire.BackupOptions{As: "first", PinFor: -1})).Changed {
			w.Fatalf("the first source has taken the lease")
		}
		lose(object.IndexPack)
		result := check.Must(series.Backup(w.Context(), sources[3].dir, quire.BackupOptions{As: "home", PinFor: -1}))
		w.wantIn("the vault", w.bucket, []revision{{id: result.Revision.ID, folder: "home", source: sources[3]}})
	})
}
