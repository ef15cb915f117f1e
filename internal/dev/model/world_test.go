// Package model_test holds the library against a model of what a vault owes its owner, while machines,
// an intruder, rot and crashes act on it in any order. See docs/reliability.md.
package model_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/tuning"
	quire "github.com/quire-backup/quire/sync"
)

const (
	ownerPassphrase = "the owner's"
	day             = 24 * time.Hour
	// grace is how long the manual gives the owner to notice an intruder.
	grace = 30 * day
)

// source is a directory that never changes. A folder changes by being backed up from another source.
type source struct {
	dir   string
	files map[string][]byte
}

var (
	scratch string
	sources []*source
)

// crashState is the last source, which only backups that crash take.
const crashState = 4

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("/dev/shm", "quire-"); err != nil {
		scratch = check.Must(os.MkdirTemp("", "quire-"))
	}
	defer func() { check.OK(os.RemoveAll(scratch)) }()
	check.OK(os.Mkdir(filepath.Join(scratch, "no files"), 0o700))
	debug.SetGCPercent(1000) // The heap is tiny, so the collector would otherwise run all the time.
	// A file's contents follow from its number. Between the states, files are edited, moved, removed, and come back.
	for i, state := range []map[string]uint64{{"a": 1, "b": 2}, {"a": 3, "b": 2}, {"a": 1, "c": 4}, {"c": 2, "d": 5}, {"e": 6}} {
		s := &source{filepath.Join(scratch, fmt.Sprint("source", i)), map[string][]byte{}}
		check.OK(os.Mkdir(s.dir, 0o700))
		for name, n := range state {
			s.files[name] = check.Noise(n, 600+100*int(n))
			check.OK(os.WriteFile(filepath.Join(s.dir, name), s.files[name], 0o600))
			check.OK(os.Chtimes(filepath.Join(s.dir, name), time.Time{}, time.Unix(1e9, 0)))
		}
		sources = append(sources, s)
	}
	m.Run()
}

// tester is a *testing.T or a *rapid.T.
type tester interface {
	Helper()
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Context() context.Context
	Cleanup(func())
}

// shape is a kind of vault.
type shape struct {
	layout string
	parity int
}

var shapes = []shape{{quire.Packs, 0}, {quire.Files, 0}, {quire.Packs, 10}, {quire.Files, 10}}

// revision is what the model knows of one backup.
type revision struct {
	// id is "" if the backup failed. It may have committed all the same, and then takes a place under keep rules.
	id, folder string
	source     *source
	// former has the ids from before its rewrites. A lock may have kept one, which a recovery then brings back.
	former []string
	// key is the passphrase that made it.
	key string
	at  time.Time
	// released is set once the owner's own commands have been free to drop it.
	// Until a recovery has set it aside, it may take a place under keep rules even so.
	pinned, released, setAside bool
	// expiring is set from when keep rules release it until they have ended. A pin may still save it.
	expiring bool
	// overlapped is set if its job overlapped another, so that it may have arrived well before at.
	overlapped bool
}

// world is a vault in a bucket that keeps versions, a copy of it, the machines that use it, and what it owes them.
type world struct {
	tester
	shape
	bucket, mirror *faults.Bucket
	homes          string
	// gate is what the next job's requests pass through.
	gate faults.Gate
	// overlap is set from the start of a job that will be paused until its end.
	overlap *overlap
	// classes is set once the bucket may archive contents, and archived while the next job finds that it has.
	classes, archived bool

	revisions []revision
	// copied has the revisions that the mirror owes.
	copied []revision
	// undoable has those that were owed until a recovery set them aside.
	undoable []revision
	// serverKey is the passphrase of the write-only machine, and of the intruder.
	serverKey string
	// intrusion is the moment to which the next recovery goes back, or zero. Unless intruded is set, the owner only has a suspicion.
	intrusion time.Time
	intruded  bool
	// recovering is set from the start of a recovery until one has been finished.
	recovering bool
	// rotten is set from a loss until the repair, and mirrorSpoiled once a copy has been made during an intrusion or a recovery.
	rotten, mirrorSpoiled bool
	// strayRewrite is set once a rewrite has failed, and may have left a revision of which the model does not know.
	strayRewrite bool
	// loot has every object that the intruder has seen.
	loot map[string][]byte
	// reported has the last report of each machine that only an intruder or rot may take away.
	reported map[string]string
	// imports counts those that have begun, and imported the revisions that they have put at the front of the list.
	imports, imported int
}

var startingWorlds sync.Map

// newWorld returns a vault that has a write-only key, a revision of the owner's from before that, and one of the server's.
func newWorld(t tester, s shape) *world {
	start, known := startingWorlds.Load(s)
	if !known {
		w := &world{tester: t, shape: s, bucket: faults.NewBucket(), serverKey: "the server's"}
		opt := w.options(ownerPassphrase, "")
		opt.Layout, opt.Parity = s.layout, s.parity
		v, err := quire.Create(w.tuned(), w.backend(), opt)
		w.must("creating the vault", err)
		w.must("the first backup", w.backUp("", "home", 0))
		w.must("adding a key", v.AddWriteOnlyKey(w.Context(), "server", w.serverKey))
		w.must("the server's first backup", w.backUp(server, "srv", 2))
		start, _ = startingWorlds.LoadOrStore(s, w)
	}
	w := *start.(*world)
	w.tester, w.bucket, w.mirror, w.revisions = t, w.bucket.Clone(), faults.NewBucket(), slices.Clone(w.revisions)
	w.homes, w.loot, w.reported = check.Must(os.MkdirTemp(scratch, "")), map[string][]byte{}, map[string]string{}
	t.Cleanup(func() { check.OK(os.RemoveAll(w.homes)) })
	return &w
}

func (w *world) must(what string, errs ...error) {
	w.Helper()
	if err := errors.Join(errs...); err != nil {
		w.Fatalf("%s: %v", what, err)
	}
}

func (w *world) backend() backend.Backend {
	if w.classes {
		return faults.WithArchive(w.bucket.Connect(w.gate), w.archived)
	}
	return w.bucket.Connect(w.gate)
}

func (w *world) tuned() context.Context {
	v := tuning.Quick()
	v.PackSize, v.PageEntries, v.Patience, v.Now = 8<<10, 4, time.Microsecond, w.bucket.Now
	return tuning.With(w.Context(), v)
}

// The machines. The laptop has a cache, and "" is a machine that has never seen the vault.
const laptop, desktop, server = "laptop", "desktop", "server"

func (w *world) keyOf(machine string) string {
	if machine == server {
		return w.serverKey
	}
	return ownerPassphrase
}

func (w *world) options(passphrase, machine string) quire.Options {
	opt := quire.Options{Passphrase: passphrase, Location: "vault", Warn: func(err error) { w.Logf("    warning: %v", err) }}
	if machine != "" && w.homes != "" {
		opt.StateDir = filepath.Join(w.homes, machine)
	}
	if machine == laptop {
		opt.CacheDir = filepath.Join(opt.StateDir, "cache")
	}
	return opt
}

// on runs a job as a new process of a machine would.
func on[T any](w *world, machine string, job func(*quire.Vault) (T, error)) (result T, err error) {
	v, err := quire.Open(w.tuned(), w.backend(), w.options(w.keyOf(machine), machine))
	if err != nil {
		return result, err
	}
	return job(v)
}

func errorOf[T any](_ T, err error) error { return err }

func (w *world) attacked() bool { return !w.intrusion.IsZero() }

func (w *world) backUp(machine, folder string, state int) error {
	return w.backUpAll(machine, []string{folder}, state)
}

// backUpAll takes each of some folders from the source with its state, in one series.
func (w *world) backUpAll(machine string, folders []string, states ...int) error {
	w.bucket.Pass(time.Second)
	return errorOf(on(w, machine, func(v *quire.Vault) (_ bool, failures error) {
		series := v.NewSeries(w.Context())
		defer series.Close()
		for i, folder := range folders {
			result, err := series.Backup(w.Context(), sources[states[i]].dir, quire.BackupOptions{As: folder, PinFor: -1})
			if failures = errors.Join(failures, err); err != nil || result.Changed {
				w.revisions = append(w.revisions, revision{id: result.Revision.ID, folder: folder, source: sources[states[i]], key: w.keyOf(machine), at: w.bucket.Now()})
				w.Logf("    revision %q", result.Revision.ID)
			}
		}
		return true, failures
	}))
}

// owed returns the places in w.revisions of those that must restore.
func (w *world) owed() (places []int) {
	for i, r := range w.revisions {
		if r.id != "" && !r.released {
			places = append(places, i)
		}
	}
	return places
}

// pinnable is owed, and those that running keep rules may be about to drop.
func (w *world) pinnable() []int {
	places := w.owed()
	for i, r := range w.revisions {
		if r.expiring {
			places = append(places, i)
		}
	}
	return places
}

// forget keeps the last few.
func (w *world) forget(machine string, last int) error {
	w.release(last)
	// The rules may meet the revisions of a job that overlaps them, both before and after a recovery.
	defer w.note(afterCopies, func() {
		for i := range w.revisions {
			w.revisions[i].expiring = false
		}
	})
	defer w.note(afterKeepRules, func() {
		w.release(last)
		w.note(afterRecoveries, func() { w.release(last) })
	})
	return errorOf(on(w, machine, func(v *quire.Vault) (quire.ForgetResult, error) {
		return v.Forget(w.Context(), quire.ForgetOptions{Keep: quire.Retention{Last: last}})
	}))
}

// release notes what keep rules may drop. That follows from the manual, and not from the program's answer.
func (w *world) release(last int) {
	newer := map[[2]string]int{}
	for i, r := range slices.Backward(w.revisions) {
		series := [2]string{r.folder, r.key}
		if r.setAside || r.key != ownerPassphrase && w.bucket.Now().Sub(r.at) < grace-time.Hour {
			continue
		}
		if !r.released && !r.pinned && newer[series] >= last {
			w.revisions[i].released, w.revisions[i].expiring = true, r.id != ""
		}
		if !w.isRecentRepeat(i) {
			newer[series]++
		}
	}
}

// isRecentRepeat reports whether a revision surely has the same files as the one of its key and folder before it.
func (w *world) isRecentRepeat(place int) bool {
	r := w.revisions[place]
	for _, before := range slices.Backward(w.revisions[:place]) {
		if before.folder == r.folder && before.key == r.key && !before.setAside {
			return before.id != "" && !before.released && before.source == r.source && w.bucket.Now().Sub(r.at) < grace-time.Hour
		}
	}
	return false
}

func (w *world) prune(machine string) error {
	return errorOf(on(w, machine, func(v *quire.Vault) (quire.PruneResult, error) { return v.Prune(w.Context(), quire.PruneOptions{}) }))
}

func (w *world) pin(machine string, place int) error {
	id, count := w.revisions[place].id, w.imported
	err := errorOf(on(w, machine, func(v *quire.Vault) (quire.Revision, error) { return v.Pin(w.Context(), id) }))
	if r := &w.revisions[place+w.imported-count]; err == nil {
		r.pinned, r.released, r.expiring = true, r.released && !r.expiring, false
	}
	return err
}

func (w *world) unpin(machine string, place int) error {
	id, count := w.revisions[place].id, w.imported
	w.revisions[place].pinned = false
	// It may also end the pin of a job that overlaps it.
	defer w.note(afterRewrites, func() { w.revisions[place+w.imported-count].pinned = false })
	return errorOf(on(w, machine, func(v *quire.Vault) (quire.Revision, error) { return v.Unpin(w.Context(), id) }))
}

func (w *world) rekey(machine string) error {
	if w.overlap != nil {
		w.overlap.rekeyed = w.overlap.rekeyed || w.overlap.paused != machine
		w.note(afterCopies, func() { clear(w.reported) }) // A report by the old keys may come too late for the roll.
	}
	return errorOf(on(w, machine, func(v *quire.Vault) ([]string, error) { return v.Rekey(w.Context(), "", w.serverKey) }))
}

func (w *world) lock(machine string) error {
	return errorOf(on(w, machine, func(v *quire.Vault) (quire.LockResult, error) {
		return v.Lock(w.Context(), quire.LockOptions{For: 2 * day})
	}))
}

func (w *world) repair(machine string) error {
	result, err := on(w, machine, func(v *quire.Vault) (quire.RepairResult, error) {
		return v.Repair(w.Context(), quire.RepairOptions{Sources: []string{filepath.Join(scratch, "no files")}})
	})
	if err != nil {
		w.Logf("    %+v", result)
	}
	w.rotten = w.rotten && (err != nil || w.attacked())
	return err
}

func (w *world) copy() error {
	w.mirrorSpoiled = w.mirrorSpoiled || w.intruded || w.recovering
	mirror, before := w.mirror, map[string]bool{}
	for _, i := range w.owed() {
		before[w.revisions[i].id] = true
	}
	_, err := quire.Copy(w.tuned(), w.backend(), mirror.Connect(w.gate), quire.CopyOptions{})
	w.note(afterCopies, func() {
		for _, i := range w.owed() {
			if r := w.revisions[i]; err == nil && mirror == w.mirror && before[r.id] {
				w.copied = append(w.copied, r)
			}
		}
	})
	return err
}

// recover takes the vault back to before the intrusion, which sets aside what has been backed up since.
func (w *world) recover(machine string) error {
	then := w.intrusion
	w.recovering = true
	_, _, err := quire.Rewind(w.tuned(), w.backend(), quire.RewindOptions{AsOf: then}, w.options(ownerPassphrase, machine))
	if err != nil && w.overlap != nil {
		w.overlap.unfinished = true
	}
	w.note(afterRecoveries, func() { w.noteRecovery(then, err == nil && (w.overlap == nil || !w.overlap.unfinished)) })
	return err
}

func (w *world) noteRecovery(then time.Time, finished bool) {
	for i, r := range w.revisions {
		// A revision whose job was paused may be from before that time, or from after the recovery. If it has not been hidden, it is owed.
		if r.at.After(then) && (!finished || !r.overlapped || w.isHidden(r.id)) {
			if finished && r.id != "" && !r.released {
				w.undoable = append(w.undoable, r)
			}
			w.revisions[i].released, w.revisions[i].setAside = true, r.setAside || finished
		}
	}
	if w.intruded { // The intruder may have spoiled them.
		w.undoable = nil
	}
	if finished {
		w.intrusion, w.intruded, w.recovering = time.Time{}, false, false
	}
	if finished && w.mirrorSpoiled { // The threat model asks for a new copy.
		w.mirror, w.copied, w.mirrorSpoiled = faults.NewBucket(), nil, false
	}
}

// replaceServerKey is what the manual asks for after a takeover.
func (w *world) replaceServerKey() error {
	next := w.serverKey + "+"
	return errorOf(on(w, laptop, func(v *quire.Vault) (bool, error) {
		err := errors.Join(v.RemoveKey(w.Context(), "server"), errorOf(v.Rekey(w.Context(), "")), v.AddWriteOnlyKey(w.Context(), "server", next))
		w.serverKey = next
		return true, err
	}))
}

// mend runs the commands that the manual gives for what has happened, and no others.
func (w *world) mend() {
	w.Helper()
	if w.attacked() {
		w.must("recover --as-of", w.recover(laptop))
	}
	if w.rotten {
		w.must("repair", w.repair(desktop))
	}
}

// wantAllBack mends the vault, and then reads all that it and its copy owe on a machine that is new to them.
func (w *world) wantAllBack() {
	w.Helper()
	w.mend()
	doubts := w.wantOwed()
	if len(doubts.Revisions)+len(doubts.Records) > 0 {
		w.Fatalf("the owner would have to vouch for %+v", doubts)
	}
	w.wantSetAside()
	// What only the copy has may need vouching once a key has been retired, as the manual says.
	if len(w.copied) > 0 && !w.mirrorSpoiled {
		w.wantIn("the copy", w.mirror, w.copied)
	}
}

func (w *world) wantOwed() quire.Doubts {
	w.Helper()
	var owed []revision
	for _, i := range w.owed() {
		owed = append(owed, w.revisions[i])
	}
	return w.wantIn("the vault", w.bucket, owed)
}

func (w *world) wantIn(where string, b *faults.Bucket, owed []revision) quire.Doubts {
	w.Helper()
	v, err := quire.Open(w.tuned(), b.Connect(nil), w.options(ownerPassphrase, ""))
	w.must("opening "+where, err)
	doubts, err := v.Unproven(w.Context())
	if w.must("looking for doubts in "+where, err); b == w.mirror && len(doubts.Revisions) > 0 {
		ids := doubts.Records
		for _, r := range doubts.Revisions {
			ids = append(ids, r.ID)
		}
		w.must("vouching in "+where, errorOf(v.Vouch(w.Context(), ids...)))
	}
	view, err := v.View(w.Context())
	w.must("listing "+where, err)
	defer view.Close()
	for _, r := range owed {
		w.must(fmt.Sprintf("revision %s of %s in %s", r.id, r.folder, where), r.readFrom(w.Context(), view))
	}
	return doubts
}

// wantSetAside reads each revision that a recovery has set aside in the last 30 days, as of its arrival.
func (w *world) wantSetAside() {
	w.Helper()
	for _, r := range w.undoable {
		if w.bucket.Now().Sub(r.at) >= grace-day {
			continue
		}
		at := w.bucket.Now()
		for v, err := range w.bucket.Connect(nil).(bucket.Versioned).Versions(w.Context(), object.RevisionPrefix) {
			if w.must("listing", err); strings.HasSuffix(v.Name, r.id) {
				at = v.Modified
			}
		}
		v, err := quire.OpenAsOf(w.tuned(), w.bucket.Connect(nil), at, w.options(ownerPassphrase, ""))
		w.must("opening the past", err)
		view, err := v.View(w.Context())
		w.must("listing the past", err)
		err = r.readFrom(w.Context(), view)
		view.Close()
		w.must(fmt.Sprintf("revision %s, which was set aside", r.id), err)
	}
}

func (r revision) readFrom(ctx context.Context, view *quire.View) error {
	top, err := view.Stat(ctx, r.id, r.folder)
	if err != nil {
		return err
	}
	found := 0
	for e, err := range view.List(ctx, top, true) {
		var data bytes.Buffer
		if err == nil {
			err = view.Read(ctx, e, &data)
		}
		if err != nil {
			return err
		}
		if want, known := r.source.files[strings.TrimPrefix(e.Path, r.folder+"/")]; !known || !bytes.Equal(data.Bytes(), want) {
			return fmt.Errorf("%s is not what was backed up", e.Path)
		}
		found++
	}
	if found != len(r.source.files) {
		return fmt.Errorf("it has %d files, and should have %d", found, len(r.source.files))
	}
	return nil
}
