package model_test

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	quire "github.com/quire-backup/quire/sync"
)

// A job may act on what a paused one has done and has not yet reported. So the model
// notes the outcomes of jobs that overlap when all have ended, in the order of these phases.
const (
	afterRewrites = iota
	afterKeepRules
	afterRecoveries
	afterCopies
	phases
)

// overlap is a job that is paused, and those that run meanwhile.
type overlap struct {
	// paused is the machine that no other job may use.
	paused   string
	outcomes [phases][]func()
	// unfinished is set if a recovery has failed, and rewriting once a rewrite has begun.
	unfinished, rewriting bool
	// rekeyed is set if the paused job's keys may have been retired.
	rekeyed bool
}

// note takes a job's outcome into the model, at once unless the job overlaps another.
func (w *world) note(phase int, outcome func()) {
	if w.overlap == nil {
		outcome()
		return
	}
	w.overlap.outcomes[phase] = append(w.overlap.outcomes[phase], outcome)
}

// during runs first, and runs meanwhile when pause holds that up. If first ends too soon, meanwhile follows it.
func (w *world) during(pause *faults.Pause, first, meanwhile func()) {
	o, imported, backups := new(overlap), w.imported, len(w.revisions)-w.imported
	var failure any
	met := false
	pause.Meanwhile = func(op faults.Op) {
		w.Logf("    paused before %v", op)
		archived := w.archived
		// This may be any goroutine of the paused job, so a failure waits for the test's own.
		defer func() { failure, met, w.gate, w.archived = recover(), true, pause.Gate, archived }()
		w.gate = ungated
		meanwhile()
	}
	w.overlap, w.gate = o, pause.Gate
	first()
	if w.gate = nil; failure != nil {
		panic(failure)
	}
	if !met {
		w.gate = ungated
		meanwhile()
		w.gate = nil
	}
	for i := range w.revisions {
		if i < w.imported-imported || i >= w.imported+backups {
			w.revisions[i].overlapped = true
		}
	}
	for phase := range phases {
		if phase == afterKeepRules {
			w.putInOrder(w.revisions[w.imported+backups:])
		}
		for _, outcome := range o.outcomes[phase] {
			outcome()
		}
	}
	if w.overlap = nil; o.paused == server {
		w.forgetUnconfirmed()
	}
	if o.rekeyed && !w.attacked() {
		w.vouchForMarkers()
	}
}

// vouchForMarkers follows the manual for a job that has written a forget marker after its keys were retired.
func (w *world) vouchForMarkers() {
	err := errorOf(on(w, "", func(v *quire.Vault) (bool, error) {
		doubts, err := v.Unproven(w.Context())
		markers := slices.DeleteFunc(doubts.Records, func(name string) bool { return object.KindOf(name) != object.Forgetting })
		if err != nil || len(markers) == 0 {
			return false, err
		}
		return true, errorOf(v.Vouch(w.Context(), markers...))
	}))
	if !w.rotten {
		w.must("vouching", err)
	}
}

// forgetUnconfirmed follows the manual for a revision that a write-only key's backup has given up, and cannot withdraw.
func (w *world) forgetUnconfirmed() {
	for _, row := range ledger.Unverified(check.Must(objectio.List(w.Context(), w.backend(), logPrefix))).Rows {
		acknowledged := slices.ContainsFunc(w.revisions, func(r revision) bool { return r.id == row.ID })
		if row.Stored && !row.Confirmed && !acknowledged {
			if err := w.forgetNamed(row.ID); !w.rotten && !w.attacked() {
				w.must("forgetting an incomplete revision", err)
			}
		}
	}
}

// ungated lets all through. Like any gate, it tells the model that the job may fail.
func ungated(_ faults.Op, do func() error) error { return do() }

// putInOrder sorts revisions whose backups overlapped as the format does: by sequence number, and then by id.
// One whose backup failed may have come after them all.
func (w *world) putInOrder(revisions []revision) {
	sequences := map[string]uint64{"": 1 << 63}
	for text := range w.bucket.Objects() {
		if name := object.Parse(text); name.Kind == object.Revision {
			sequences[name.Revision.ID] = name.Revision.Sequence
		}
	}
	slices.SortStableFunc(revisions, func(a, b revision) int {
		return cmp.Or(cmp.Compare(sequences[a.id], sequences[b.id]), cmp.Compare(a.id, b.id))
	})
}

// isHidden reports whether the bucket has a revision only as an earlier version. That is not known of a backup that failed.
func (w *world) isHidden(id string) bool {
	for text := range w.bucket.Objects() {
		if name := object.Parse(text); name.Kind == object.Revision && !name.IsSpare && name.Revision.ID == id {
			return false
		}
	}
	return id != "" && w.hasVersionOf(id)
}

var overlapEvent = event{"a job runs while another is paused", overlapping}

// overlapping pauses one job at some request, and runs one or two whole jobs on other machines.
func overlapping(p play) {
	var drawn []event
	for range 2 + p.number("third", 3)/2 {
		drawn = append(drawn, oneOf(p, "job", oneOf(p, "among", upkeep[:3], upkeep, jobs)...))
	}
	// A recovery undoes what other jobs rely on, so it has a part in half of all overlaps.
	if place := oneOf(p, "recovery", 0, len(drawn)-1, len(drawn)-1, -1, -1, -1); place >= 0 {
		drawn[place] = recovery
	}
	leadUp := func() {
		for _, job := range p.some("job", upkeep[:2], p.number("jobs", 4)) {
			p.Logf("    first: %s", job.name)
			job.act(p)
		}
	}
	leadUp()
	then := p.intrusion
	suspect := func() {
		p.Logf("    the owner will go back to this moment")
		p.markTime()
		then = p.intrusion
	}
	needsTime := !p.attacked() && slices.ContainsFunc(drawn, func(e event) bool { return e.name == recovery.name })
	if needsTime {
		p.mend()
	}
	if needsTime && (drawn[0].name == recovery.name || p.number("during the pause", 2) > 0) {
		suspect()
		leadUp()
	}
	pause := &faults.Pause{Changes: p.number("changes", oneOf(p, "most", 2, 4, 6, 14)), Reads: p.number("reads", oneOf(p, "most", 1, 30, 1000))}
	began := p.bucket.Now()
	p.during(pause, func() {
		p.Logf("    paused: %s", drawn[0].name)
		drawn[0].act(p)
	}, func() {
		if needsTime && !p.attacked() { // The time is that of one of the paused job's last changes, each of which takes a millisecond.
			back := min(time.Duration(p.number("back", 5))*time.Millisecond, p.bucket.Now().Sub(began))
			suspect()
			then = then.Add(-back)
			p.intrusion = then
		}
		if p.number("asleep", 4) == 0 { // The paused job's lease is dead.
			p.bucket.Pass(31 * time.Minute)
		}
		for _, job := range drawn[1:] {
			p.Logf("    meanwhile: %s", job.name)
			job.act(p)
		}
	})
	if !then.IsZero() && !p.attacked() && drawn[0].name != recovery.name {
		p.afterSleeper(then)
	}
}

// afterSleeper follows the manual for a job that has slept through a recovery, and may have left a stray marker.
// That must have cost no revision. If it stops a prune, the owner runs the same recovery again.
func (w *world) afterSleeper(then time.Time) {
	w.wantOwed()
	err := errorOf(on(w, "", func(v *quire.Vault) (quire.PruneResult, error) {
		return v.Prune(w.Context(), quire.PruneOptions{DryRun: true})
	}))
	if errors.Is(err, quire.ErrDamaged) {
		w.Logf("    the owner recovers again, because %v", err)
		w.intrusion = then
		w.mend()
	}
	if w.parity > 0 { // It may have stored the spare or the parity of something that the recovery has hidden, which looks like a loss.
		w.must("repair and prune", w.repair(desktop), w.prune(desktop))
	}
}
