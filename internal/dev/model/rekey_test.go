package model_test

import (
	"testing"

	"github.com/quire-backup/quire/internal/dev/faults"
)

// atEveryChange pauses first before each of its changes in turn, and then wants a vault that needs no help.
func atEveryChange(t *testing.T, prepare, first, meanwhile func(*world)) {
	for changes := range 8 {
		inShapes(t, shapes[:1], func(w *world) {
			prepare(w)
			then := w.intrusion
			w.during(&faults.Pause{Changes: changes, Reads: 1000}, func() { first(w) }, func() { meanwhile(w) })
			if !then.IsZero() {
				w.afterSleeper(then)
			}
			w.must("prune", w.prune(desktop))
			w.wantAllBack()
		})
	}
}

func pausedRekey(w *world) {
	w.overlap.paused = laptop
	_ = w.rekey(laptop) // It may ask to be run again.
}

func TestARekeyProvesWhatWasForgottenAndBackedUpMeanwhile(t *testing.T) {
	atEveryChange(t, func(*world) {}, pausedRekey, func(w *world) {
		_, _ = w.backUp(desktop, "home", 1), w.forget(desktop, 1) // They may refuse.
	})
}

func TestARekeyThatOutlastsARecoveryLeavesEveryRevisionProven(t *testing.T) {
	atEveryChange(t, (*world).markTime, pausedRekey, func(w *world) { _ = w.recover(desktop) })
}
