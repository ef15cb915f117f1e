package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// fewLookups is how many chapter objects are looked up by name before all are listed.
const fewLookups = 100

// Past is a backend, for reading alone, that shows a vault as it was at one time.
//
// What forget, prune or passwd has deleted since is gone with all its versions. So that the rest stays whole, Past also
// shows what took its place: the marker of a revision that was forgotten, later packs, and if asked a later key file.
// It shows later pins by hand too, since going back in time must not let keep rules take what a person meant to keep.
// It shows the later records of prunes, which may still be running.
// And it shows the later revisions that it is told to: the rewrites of those of that time.
type Past struct {
	readOnly
	Bucket *Bucket
	At     time.Time
	// Own has the history of all but chapter objects, as it was when Past was made.
	Own map[string]History
	// Misdated is a name whose current version or marker is dated before the one that it covers, or "".
	Misdated string

	// laterKeys, if set, is the key file that is shown, and laterRecord its record.
	laterKeys   *bucket.Version
	laterRecord string
	// standIns is set by ShowStandIns, and laterParity by WithLaterParity.
	standIns, laterParity bool
	// needed, if set, has the only stand-ins that are shown.
	needed map[string]bool
	// falseMarkers has later markers that are not shown.
	falseMarkers map[string]bool
	// later has the later revisions that are shown, and laterIDs their ids.
	later    map[object.RevisionName]bool
	laterIDs map[string]bool
	// witnessed has the revisions whose confirmation or spare was there at the time, and that nobody has deleted since.
	witnessed map[object.RevisionName]bool

	mu sync.Mutex
	// chapters has the versions that were looked up, and all of them once listed is set.
	chapters map[string]*bucket.Version
	listed   bool
}

// At returns the vault on b as it was at t.
func At(ctx context.Context, b backend.Backend, t time.Time) (*Past, error) {
	versions, err := Of(b)
	if err != nil {
		return nil, err
	}
	p := &Past{readOnly: readOnly{b}, Bucket: versions, At: t, Own: map[string]History{}, falseMarkers: map[string]bool{}, chapters: map[string]*bucket.Version{}}
	var begun time.Time
	for _, prefix := range []string{object.KeyFileName, object.OwnPrefix} { // MinIO refuses the dot alone.
		for h, err := range versions.Histories(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			if p.Own[h[0].Name] = h; begun.IsZero() || h[len(h)-1].Modified.Before(begun) {
				begun = h[len(h)-1].Modified
			}
			if len(h) > 1 && h[1].Modified.Sub(h[0].Modified) > time.Second {
				p.Misdated = h[0].Name
			}
		}
	}
	if begun.After(t) && p.Misdated == "" {
		return nil, fmt.Errorf("the bucket has nothing of the vault from %s or before; its oldest version is from %s", Stamp(t), Stamp(begun))
	}
	p.findWitnessed()
	if keys := p.Own[object.KeyFileName]; len(keys.Until(t)) == 0 && keys.First() != nil {
		err = p.ShowKeys(ctx, keys.First())
	}
	return p, err
}

func (p *Past) findWitnessed() {
	p.witnessed = map[object.RevisionName]bool{}
	var forgotten []object.RevisionName
	for text, h := range p.Own {
		switch name := object.Parse(text); {
		case name.Kind == object.Forgetting:
			if !p.falseMarkers[name.Text] && !p.CameBefore(name.Revision.Name(), []string{text}) {
				forgotten = append(forgotten, name.Revision)
			}
		case (name.Kind == object.Confirmation || name.Kind == object.Revision) && h.Until(p.At).Current() != nil:
			p.witnessed[name.Revision] = true
		}
	}
	for _, name := range forgotten {
		delete(p.witnessed, name)
	}
}

// ShowKeys puts another version of the key file, with its record, in the place of that time's. Nil undoes it.
func (p *Past) ShowKeys(ctx context.Context, v *bucket.Version) error {
	if p.laterKeys, p.laterRecord = v, ""; v == nil {
		return nil
	}
	file, err := keystore.Read(ctx, p, object.KeyFileName)
	if file.File == nil {
		return err
	}
	for name, h := range p.Own {
		if r, ok := keystore.ParseRecord(name); ok && r.Serial == file.File.Serial && h.First() != nil && h.First().Size == v.Size {
			if c, err := p.Bucket.keyFile(ctx, *h.First()); err != nil {
				return err
			} else if string(c) == string(file.Text) {
				p.laterRecord = name
			}
		}
	}
	return nil
}

// ShowStandIns adds the later records of repairs, and all contents and index that were stored later or were hidden at the time.
// A repair may have put something back, and a backup may have built on what a recovery was hiding. It is for a reader with keys, who authenticates them.
func (p *Past) ShowStandIns() { p.standIns = true }

// HadRollAfter reports whether keys had been retired by a time with a later key file than the one with the given serial.
func (p *Past) HadRollAfter(serial uint64, t time.Time) bool {
	for text, h := range p.Own {
		if name := object.Parse(text); name.Kind == object.Roll && name.Number > serial && len(h.Until(t)) > 0 {
			return true
		}
	}
	return false
}

// LaterKeys is the key file that ShowKeys was given, or nil.
func (p *Past) LaterKeys() *bucket.Version { return p.laterKeys }

// StandIns returns the packs and chapter objects that are shown although they were stored later, or were hidden at the time.
func (p *Past) StandIns(ctx context.Context) (map[string]bool, error) {
	names := map[string]bool{}
	note := func(h History) {
		if name := object.Parse(h[0].Name); name.Kind.IsData() && p.standsForItself(name) && h.Until(p.At).Current() == nil && p.Shown(h) != nil {
			names[name.Text] = true
		}
	}
	for _, h := range p.Own {
		note(h)
	}
	for h, err := range p.Bucket.Histories(ctx, "") {
		if err != nil {
			return nil, err
		}
		if !isOwn(h[0].Name) {
			note(h)
		}
	}
	return names, nil
}

// Narrow leaves out the stand-ins that are not among needed.
func (p *Past) Narrow(needed map[string]bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.needed, p.chapters, p.listed = needed, map[string]*bucket.Version{}, false
}

// WithLaterParity returns the same time with every stand-in, and with all the parity that the bucket has a version of. Some of that may be false.
func (p *Past) WithLaterParity() *Past {
	return &Past{readOnly: p.readOnly, Bucket: p.Bucket, At: p.At, Own: p.Own, standIns: true, laterParity: true, chapters: map[string]*bucket.Version{}}
}

// LeaveOutLater leaves out some markers, unless they were there at the time.
func (p *Past) LeaveOutLater(markers []object.Name) {
	for _, name := range markers {
		p.falseMarkers[name.Text] = true
	}
	p.findWitnessed()
}

// LaterRevisions returns those that were first stored later, or were given a confirmation or a pin later.
func (p *Past) LaterRevisions() (names []object.RevisionName) {
	later := map[string]bool{}
	for text, h := range p.Own {
		name := object.Parse(text)
		if (name.Kind == object.Revision || name.Kind == object.Confirmation || name.Kind == object.Pin) && p.standsForItself(name) && len(h.Until(p.At)) == 0 {
			later[name.Revision.ID] = true
		}
	}
	for text, h := range p.Own {
		if name := object.Parse(text); name.Kind == object.Revision && p.standsForItself(name) && later[name.Revision.ID] && h.First() != nil {
			names = append(names, name.Revision)
		}
	}
	return names
}

// CameBefore reports whether an object was first stored before each of some markers, and those are all later than the time.
func (p *Past) CameBefore(name string, markers []string) bool {
	firstOf := func(name string) *bucket.Version {
		return cmp.Or(p.Own[name].First(), p.Own[object.SpareOf(name)].First())
	}
	first := p.Own[name].First()
	return first != nil && !slices.ContainsFunc(markers, func(marker string) bool {
		v := firstOf(marker)
		return v == nil || v.Modified.Before(first.Modified) || p.Own[marker].Until(p.At).Current() != nil
	})
}

// ShowLater shows these revisions, and no others that are later, with the markers and pins that they have been given since.
func (p *Past) ShowLater(names []object.RevisionName) {
	p.later, p.laterIDs = map[object.RevisionName]bool{}, map[string]bool{}
	for _, name := range names {
		p.later[name], p.laterIDs[name.ID] = true, true
	}
}

// Shown is the version that Past has under h's name, or nil.
func (p *Past) Shown(h History) *bucket.Version {
	if len(h) == 0 {
		return nil
	}
	name, then := object.Parse(h[0].Name), h.Until(p.At)
	if name.Kind == object.Forgetting && then.Current() == nil && h[:len(h)-len(then)].First() != nil {
		then = nil // A recovery had undone the forgetting, and it has been done again since.
	}
	switch kind := name.Kind; {
	case p.laterKeys != nil && kind == object.KeyFile:
		return p.laterKeys
	case p.laterKeys != nil && kind == object.KeyRecord:
		if name.Text != p.laterRecord {
			return nil
		}
	case then.Current() != nil, len(then) > 0 && (!kind.IsData() || !p.standIns):
		return then.Current()
	case p.falseMarkers[name.Text], name.IsSpare && !p.standsForItself(name) && p.Shown(p.Own[name.Text]) == nil:
		return nil
	case (kind.IsPack() || kind == object.File && p.standIns) && (p.needed == nil || p.needed[name.Text]), kind.IsParity() && p.laterParity:
	case kind == object.Table, kind == object.Condemnation, kind == object.Wait, kind == object.Replacement && p.standIns:
	case kind == object.Forgetting && p.Own[name.Revision.Name()].Until(p.At).First() == nil && !p.witnessed[name.Revision]:
	case kind == object.Pin && (name.Word == ledger.ByHand || p.laterIDs[name.Revision.ID]):
	case (kind == object.Revision || kind == object.Confirmation || kind == object.Forgetting) && p.later[name.Revision]:
	case kind == object.Revision && p.witnessed[name.Revision]: // A repair has put it back.
	case p.laterKeys != nil && (kind == object.Roll || kind == object.Signed):
	default:
		return nil
	}
	return h.First()
}

// standsForItself is true of an original, and of the spare of one that has been lost with all its versions.
func (p *Past) standsForItself(name object.Name) bool {
	return !name.IsSpare || name.Kind.Rules().Cover == object.Spare && p.Own[name.Text].First() == nil
}

// listChapters needs p.mu.
func (p *Past) listChapters(ctx context.Context) error {
	if p.listed {
		return nil
	}
	for h, err := range p.Bucket.Histories(ctx, "") {
		if err != nil {
			return err
		}
		if v := p.Shown(h); v != nil && !isOwn(v.Name) {
			p.chapters[v.Name] = new(*v)
		}
	}
	p.listed = true
	return nil
}

func isOwn(name string) bool { return strings.HasPrefix(name, ".") }

func (p *Past) find(ctx context.Context, name string) (*bucket.Version, error) {
	if isOwn(name) {
		return p.Shown(p.Own[name]), nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if v, known := p.chapters[name]; known || p.listed {
		return v, nil
	}
	if len(p.chapters) >= fewLookups {
		err := p.listChapters(ctx)
		return p.chapters[name], err
	}
	h, err := bucket.Named(name, p.Bucket.Versions(ctx, name))
	if err == nil {
		p.chapters[name] = p.Shown(h)
	}
	return p.chapters[name], err
}

// Get implements backend.Backend.
func (p *Past) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	v, err := p.find(ctx, name)
	if err != nil {
		return nil, err
	}
	if v == nil {
		return nil, hint.Errorf(fs.ErrNotExist, "the bucket has no version of %s from %s", name, Stamp(p.At))
	}
	return p.Bucket.Read(ctx, *v, offset, length)
}

// List implements backend.Backend.
func (p *Past) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		show := func(v *bucket.Version) bool {
			return v == nil || !strings.HasPrefix(v.Name, prefix) || yield(v.Object, nil)
		}
		for name, h := range p.Own {
			if strings.HasPrefix(name, prefix) && !show(p.Shown(h)) {
				return
			}
		}
		if isOwn(prefix) {
			return
		}
		p.mu.Lock()
		err := p.listChapters(ctx)
		p.mu.Unlock()
		if err != nil {
			yield(backend.Object{}, err)
			return
		}
		for _, v := range p.chapters { // Nothing changes them once they are listed.
			if !show(v) {
				return
			}
		}
	}
}

// readOnly is the rest of a backend that only shows something. It hands no optional interface on.
type readOnly struct{ live backend.Backend }

// ErrReadOnly is a write to an earlier state.
var ErrReadOnly = hint.Errorf(errors.ErrUnsupported, "an earlier state of a vault can only be read")

func (readOnly) Allows(need backend.Access) error {
	if need != backend.Read {
		return ErrReadOnly
	}
	return nil
}

func (r readOnly) Requests() int64 {
	if counter, ok := backend.As[backend.RequestCounter](r.live); ok {
		return counter.Requests()
	}
	return 0
}

func (readOnly) Put(context.Context, string, []byte, backend.PutOptions) error { return ErrReadOnly }

func (readOnly) Begin(context.Context, string, int64, backend.PutOptions) (backend.Upload, error) {
	return nil, ErrReadOnly
}

func (readOnly) Delete(context.Context, ...string) error                          { return ErrReadOnly }
func (readOnly) Sweep(context.Context, string, func(backend.Leftover) bool) error { return nil }
func (readOnly) Flush(context.Context) error                                      { return nil }
func (readOnly) Close() error                                                     { return nil }
