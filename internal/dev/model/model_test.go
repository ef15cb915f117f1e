package model_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/vault/object"
)

var sequences = flag.Int("sequences", 600, "how many sequences to try; -rapid.seed chooses others")

// Every revision that the owner's rules keep restores exactly, at worst after the commands that the manual gives.
func TestNoOrderOfEventsLosesARevision(t *testing.T) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	if testing.Short() {
		*sequences /= 20
	}
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": fmt.Sprint(*sequences), "rapid.nofailfile": "true"} {
		if !given[name] {
			check.OK(flag.Set(name, value))
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		p := play{newWorld(t, rapid.SampledFrom(shapes).Draw(t, "shape")), t}
		// Each sequence keeps to a few kinds of event, so that it goes deep with those.
		events := slices.Concat(upkeep, p.some("jobs", jobs, 3), p.some("mishaps", mishaps, 2))
		if p.number("overlaps", 2) == 1 {
			events = append(events, overlapEvent)
		}
		for range rapid.IntRange(4, 16).Draw(t, "steps") {
			event := events[p.number("event", len(events))]
			t.Logf("%s", event.name)
			event.act(p)
		}
		// A later backup would cover up some of what an overlap can cost, so most sequences end with one.
		if p.number("overlap", 4) > 0 {
			t.Logf("%s", overlapEvent.name)
			overlapEvent.act(p)
		}
		// What has been done may cost a revision only at the next upkeep, or the one after it.
		p.mend()
		p.usual("prune", p.prune(desktop))
		p.usual("forget", p.forget(desktop, 1))
		p.wantAllBack()
		p.wantNewestReports()
		p.wantLastResort()
	})
}

// play is a world in which chance decides.
type play struct {
	*world
	draws *rapid.T
}

// number draws one below n. Rapid favours the ends of a range, so the draw is scrambled.
func (p play) number(label string, n int) int {
	return int(rapid.Uint64().Draw(p.draws, label) * 0x9e3779b97f4a7c15 >> 33 % uint64(n))
}

func oneOf[T any](p play, label string, all ...T) (none T) {
	if len(all) == 0 {
		return none
	}
	return all[p.number(label, len(all))]
}

func (p play) some(label string, events []event, n int) (chosen []event) {
	for range n {
		chosen = append(chosen, oneOf(p, label, events...))
	}
	return chosen
}

// machine draws one that has no paused job.
func (p play) machine(all ...string) string {
	if p.overlap == nil {
		return oneOf(p, "machine", all...)
	}
	machine := oneOf(p, "machine", slices.DeleteFunc(all, func(m string) bool { return m == p.overlap.paused })...)
	p.overlap.paused = cmp.Or(p.overlap.paused, machine)
	return machine
}

func (p play) owner() string { return p.machine(laptop, desktop) }
func (p play) state() int    { return p.number("state", crashState) }

// usual fails if a job has failed although nothing was amiss.
func (p play) usual(job string, err error) {
	p.Helper()
	if err != nil {
		p.Logf("    %s failed: %v", job, err)
	}
	if !p.attacked() && !p.rotten && p.gate == nil {
		p.must(job, err)
	}
}

// name draws a kind of object and then an object, so that the rare kinds have their turn. It returns "" if there is none.
func (p play) name(objects map[string][]byte, prefixes ...string) string {
	byKind := map[string][]string{}
	for _, prefix := range prefixes {
		for _, name := range matching(objects, prefix) {
			kind := strings.Join(strings.FieldsFunc(name, func(r rune) bool { return !strings.ContainsRune("gklnoprsuvx", r) }), "")
			if !strings.HasPrefix(name, ".") {
				kind = "contents"
			}
			byKind[kind] = append(byKind[kind], name)
		}
	}
	return oneOf(p, "object", byKind[oneOf(p, "kind", slices.Sorted(maps.Keys(byKind))...)]...)
}

func (p play) packName(objects map[string][]byte) string {
	return p.name(objects, ".quire/index/", ".quire/packs/")
}

type event struct {
	name string
	act  func(play)
}

// upkeep is in every sequence.
var upkeep = []event{
	{"the owner backs up", func(p play) { p.usual("backup", p.backUp(p.owner(), "home", p.state())) }},
	{"forget", func(p play) { p.usual("forget", p.forget(p.owner(), 1+p.number("last", 2))) }},
	{"prune", func(p play) { p.usual("prune", p.prune(p.owner())) }},
	{"pin", func(p play) { p.usual("pin", p.pin(p.owner(), oneOf(p, "revision", p.pinnable()...))) }},
}

var recovery = event{"recover", func(p play) {
	if p.attacked() {
		p.usual("recover", p.recover(p.owner()))
	}
}}

var jobs = []event{
	upkeep[0],
	{"the server backs up", func(p play) {
		if p.machine(server) != "" {
			p.usual("backup", p.backUp(server, "srv", p.state()))
		}
	}},
	{"the owner backs up two folders", func(p play) {
		p.usual("backup", p.backUpAll(p.owner(), []string{"work", "home"}, p.state(), p.state()))
	}},
	{"unpin", func(p play) {
		if place := oneOf(p, "revision", p.owed()...); p.revisions[place].pinned {
			p.usual("unpin", p.unpin(p.owner(), place))
		}
	}},
	{"a machine reports", func(p play) {
		p.usual("report", p.report(p.machine(laptop, server), 1+40*p.number("many", 2)))
	}},
	{"import", func(p play) { p.usual("import", p.importPast(p.owner())) }},
	{"rewrite", func(p play) {
		if p.overlap != nil {
			if p.overlap.rewriting { // The manual does not say which of two rewrites of one revision is kept.
				return
			}
			p.overlap.rewriting = true
		}
		p.usual("rewrite", p.rewrite(p.owner(), oneOf(p, "file", "a", "b", "c")))
	}},
	{"upkeep while the contents are archived", upkeepWhileArchived},
	{"copy", func(p play) { p.usual("copy", p.copy()) }},
	{"repair", func(p play) { p.usual("repair", p.repair(p.owner())) }},
	{"rekey", func(p play) { p.usual("rekey", p.rekey(p.owner())) }},
	{"lock", func(p play) { p.usual("lock", p.lock(p.machine(laptop, server))) }},
	recovery,
	{"the steps after a takeover", func(p play) {
		if p.gate == nil {
			p.mend()
			p.must("replacing the server's key", p.replaceServerKey())
		}
	}},
	{"time passes", func(p play) {
		span := oneOf(p, "span", time.Hour, 3*day, grace+day)
		if p.attacked() && p.bucket.Now().Add(span).Sub(p.intrusion) >= grace-day && p.gate == nil {
			p.mend() // The owner has noticed in time.
		}
		if p.overlap == nil && (!p.attacked() || span == time.Hour) {
			p.bucket.Pass(span)
		}
	}},
}

// anyJob runs one job whose requests pass through a gate.
func (p play) anyJob(gate faults.Gate) {
	p.gate = gate
	defer func() { p.gate = nil }()
	job := oneOf(p, "job", slices.Concat(upkeep[1:3], upkeep, jobs)...)
	p.Logf("    during: %s", job.name)
	job.act(p)
}

var mishaps = []event{
	{"a job crashes", func(p play) {
		p.anyJob((&faults.Stop{At: p.number("request", 60), Lands: p.number("lands", 2) == 1}).Gate)
	}},
	{"an object rots", rot},
	{"an object rots", rot},
	{"contents rot before a recovery", rotBeforeRecovery},
	{"the intruder backs up", func(p play) { p.attack().backUp(oneOf(p, "folder", "home", "srv", "junk"), p.state()) }},
	{"the intruder hides an object", func(p play) {
		in := p.attack()
		in.hide(p.name(in.loot, ""))
	}},
	{"the intruder overwrites an object", func(p play) {
		in := p.attack()
		name := p.name(in.loot, "")
		in.put(name, oneOf(p, "bytes", nil, check.Noise(2, len(in.loot[name])), in.loot[name], in.loot[p.name(in.loot, "")]))
	}},
	{"the intruder makes up a name", forge},
	{"the intruder makes up a name", forge},
	{"the intruder duplicates a pack", func(p play) {
		in := p.attack()
		in.plantDuplicate(p.packName(in.loot), p.number("spoiled", 4) > 0)
	}},
	{"the intruder puts an old object back", func(p play) {
		in := p.attack()
		gone := maps.Clone(in.loot)
		maps.DeleteFunc(gone, func(name string, _ []byte) bool { return p.bucket.Objects()[name] != nil })
		if name := p.name(gone, ""); name != "" {
			in.plant(name, gone[name], p.number("spoiled", 2) == 1)
		}
	}},
	{"the intruder forges the copy of a table", forgeTable},
	{"the intruder completes a crashed backup", completeCrashed},
	{"the intruder changes an object for a moment", func(p play) {
		in := p.attack()
		name, other := p.name(in.loot, logPrefix), []byte(nil)
		if pack := p.packName(in.loot); p.number("pack", 2) == 1 {
			name, other = pack, in.emptied(pack)
		}
		began := p.intrusion
		p.anyJob(in.flicker(name, other, 1+p.number("from", 20), 1+p.number("length", 10)))
		p.intrusion, p.intruded = began, true // A recovery ends no intrusion that is still going on.
	}},
}

// attack lets the intruder act. Parity has its bound only while nothing else is wrong, so any rot is repaired first.
func (p play) attack() intruder {
	if p.rotten {
		p.mend()
	}
	return p.intrude()
}

// completeCrashed has keep rules meet a revision that the intruder has filled with junk and confirmed. The owner then forgets that, as the manual says.
func completeCrashed(p play) {
	p.mend()
	before := p.bucket.Now()
	revision, contents := p.crash(desktop, "home", crashState)
	in := p.intrude()
	in.putBack(contents)
	in.put(in.marker(revision+object.ConfirmationSuffix), nil)
	p.must("the owner's commands", p.forget(p.owner(), 1), p.forgetNamed(object.Parse(revision).Revision.ID))
	// A recovery to before the crash also sets aside a revision that a lock has kept.
	p.intrusion = before
}

// wantLastResort checks that the owner's latest revision outlasts a recovery's grace, if that has left the folder with no other.
func (w *world) wantLastResort() {
	w.Helper()
	var latest revision
	for _, r := range w.revisions {
		if r.key != ownerPassphrase || r.folder != "home" {
			continue
		}
		if latest = r; !r.setAside && (r.id == "" || w.hasVersionOf(r.id) || slices.ContainsFunc(r.former, w.hasVersionOf)) {
			return
		}
	}
	if latest.id == "" || !latest.setAside || w.strayRewrite {
		return
	}
	w.bucket.Pass(grace + day)
	if w.must("prune", w.prune(desktop)); !w.hasVersionOf(latest.id) {
		w.Fatalf("the bucket has lost %s, the last revision of its folder", latest.id)
	}
}

// rot damages one object, which is within the bound of parity.
func rot(p play) {
	if p.parity == 0 || p.rotten || p.attacked() {
		return
	}
	objects := p.bucket.Objects()
	// The time of a recovery is the bucket's own date on a version, which no parity holds.
	maps.DeleteFunc(objects, func(name string, _ []byte) bool { return strings.HasPrefix(name, logPrefix+"recovered-") })
	p.damage(p.name(objects, ""))
}

// rotBeforeRecovery damages contents whose parity may have been replaced since the time to which the owner then goes back.
func rotBeforeRecovery(p play) {
	if p.parity == 0 {
		return
	}
	p.mend()
	p.markTime()
	for _, job := range append(p.some("job", upkeep[:2], p.number("jobs", 3)), upkeep[2]) {
		p.Logf("    first: %s", job.name)
		job.act(p)
	}
	objects := p.bucket.Objects()
	maps.DeleteFunc(objects, func(name string, _ []byte) bool { return !object.KindOf(name).IsContents() })
	if p.damage(p.name(objects, "")); p.number("repaired", 2) == 1 {
		p.must("repair", p.repair(desktop))
	}
	p.mend()
	p.undoable = nil // A recovery heals only the state that it makes current.
}

func (p play) damage(name string) {
	objects := p.bucket.Objects()
	p.Logf("    it is %s", name)
	p.undoable = nil                                // A repair puts right only the current state.
	if strings.HasPrefix(name, ".quire/reports/") { // No parity covers one.
		clear(p.reported)
	}
	if p.rotten = true; len(objects[name]) == 0 || p.number("lost", 2) == 1 {
		p.bucket.Rot(name, nil)
	} else {
		p.bucket.Rot(name, check.Flip(objects[name], p.number("place", len(objects[name]))))
	}
}

// forge puts an object of the log, or the spare of one, whose name is made of parts of true ones.
func forge(p play) {
	in := p.attack()
	id, other := p.revisions[oneOf(p, "revision", p.owed()...)].id, fmt.Sprintf("%016x", len(in.loot))
	genuine := twin(id)
	for _, name := range matching(in.loot, logPrefix+"r-") {
		if strings.HasSuffix(name, id) && name != twin(id) {
			genuine = name
		}
	}
	// A revision's name ends with its sequence number and its id.
	later := genuine[:len(genuine)-len("0000000001-")-len(id)] + "0000000099-"
	revision := oneOf(p, "name", twin(id), twin(id), genuine, later+id, later+other)
	name := oneOf(p, "form", revision, revision, revision, revision,
		in.marker(revision+".ok-"), in.marker(revision+".gone-"),
		in.marker(logPrefix+"pin-"+id+"-"+other+"-hand-0-"), in.marker(logPrefix+"unpin-"+id+"-"+other+"-"),
		logPrefix+oneOf(p, "record", "condemn-", "damage-", "replace-", "recovered-", "roll-99-log-", "clock-")+other,
		logPrefix+"lease-"+other+"-0", ".quire/keys/99-"+other+other)
	data := oneOf(p, "bytes", nil, in.record(name, "{}"), in.loot[genuine])
	if p.number("spare", 8) == 0 {
		name = ".quire/spare/" + strings.TrimPrefix(name, ".quire/")
	}
	in.put(name, data)
}
