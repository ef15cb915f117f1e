package history_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

const tag, id = "0123456789abcdef01234567", "0123456789abcdef"

func file(n int) string     { return fmt.Sprintf("%s.%012d", tag, n) }
func pack(n int) string     { return fmt.Sprintf("%s00/%032x", object.ContentPrefix, n) }
func pin(why string) string { return object.PinPrefix + id + "-" + id + "-" + why + "-0-" + tag }

func revision(sequence uint64) string {
	return object.RevisionName{Folder: tag, Origin: tag, Sequence: sequence, ID: id}.Name()
}

// world is a bucket that keeps versions. It needs no key, so its objects hold plain words.
type world struct {
	*testing.T
	*history.Bucket
	clock *faults.Bucket
}

func newWorld(t *testing.T) world {
	b := faults.NewBucket()
	return world{t, check.Must(history.Of(b.Connect(nil))), b}
}

// write gives a name one version after another, with "-" for a marker. It returns the time of the last.
func (w world) write(name string, versions ...string) time.Time {
	for _, text := range versions {
		if text == "-" {
			check.OK(w.Hide(w.Context(), name))
		} else {
			check.Put(w.Backend, name, []byte(text))
		}
	}
	return w.clock.Now()
}

// wantShown checks all that b lists, and that it reads as listed.
func (w world) wantShown(b backend.Backend, want map[string]string) {
	w.Helper()
	got := map[string]string{}
	for _, o := range check.Must(objectio.List(w.Context(), b, "")) {
		got[o.Name] = string(check.Must(objectio.All(w.Context(), b, o.Name, o.Size)))
	}
	if !maps.Equal(got, want) {
		w.Errorf("got %v, want %v", got, want)
	}
}

func (w world) survey() *history.Survey {
	return check.Must(w.Survey(w.Context(), nil, ledger.EndOfTime, nil))
}

func (w world) markRecovered() {
	l := ledger.New(w.Backend, nil, crypt.NewKeyFile("files"), crypt.NewKeyring())
	check.OK(l.MarkRecovered(w.Context(), w.Bucket, func(time.Time) error { return nil }))
}

func TestAStoreWithoutVersionsHasNoPast(t *testing.T) {
	if _, err := history.At(t.Context(), check.Backend(t), time.Now()); !errors.Is(err, history.ErrNoVersions) {
		t.Errorf("got %v", err)
	}
}

func TestThePastShowsEachObjectAsItWasAndTakesNoWrite(t *testing.T) {
	w := newWorld(t)
	before := w.clock.Now()
	w.write(file(1), "one")
	w.write(file(2), "two", "-")
	then := w.write(revision(1), "first")
	w.write(file(1), "junk")
	w.write(file(2), "back")
	w.write(file(3), "later")
	w.write(revision(1), "-")
	w.write(revision(2), "second")
	past := check.Must(history.At(t.Context(), w.Backend, then))
	if _, err := objectio.All(t.Context(), past, file(3), 10); !errors.Is(err, objectio.ErrMissing) { // It is looked up, since nothing has been listed.
		t.Errorf("a later file gives %v", err)
	}
	w.wantShown(past, map[string]string{file(1): "one", revision(1): "first"})
	for _, err := range []error{past.Put(t.Context(), file(4), nil, backend.PutOptions{}), past.Delete(t.Context(), file(1))} {
		if !errors.Is(err, history.ErrReadOnly) {
			t.Errorf("a write gives %v", err)
		}
	}
	if _, err := history.At(t.Context(), w.Backend, before); err == nil {
		t.Error("there is a past from before the vault")
	}
}

func TestThePastShowsWhatHasTakenThePlaceOfWhatIsDeleted(t *testing.T) {
	w := newWorld(t)
	gone, there := revision(1)+object.ForgettingSuffix+tag, revision(2)+object.ForgettingSuffix+tag
	then := w.write(revision(2), "second")
	for _, name := range []string{gone, there, pin(ledger.ByHand), pin(ledger.Wiped)} {
		w.write(name, "")
	}
	w.write(pack(1), "moved", "junk")
	w.write(pack(2), "new")
	past := check.Must(history.At(t.Context(), w.Backend, then))
	w.wantShown(past, map[string]string{revision(2): "second", gone: "", pin(ledger.ByHand): "", pack(1): "moved", pack(2): "new"})
	past.Narrow(map[string]bool{pack(1): true})
	past.LeaveOutLater([]object.Name{object.Parse(gone), object.Parse(revision(2))})
	w.wantShown(past, map[string]string{revision(2): "second", pin(ledger.ByHand): "", pack(1): "moved"})
}

func TestASurveyTellsEachFateOfAName(t *testing.T) {
	for fate, want := range map[string]string{
		"true":                     "unchanged",
		"true true":                "restored unchanged",
		"true junk":                "changed",
		"true -":                   "changed",
		"true junk true":           "restored",
		"true - true":              "restored",
		"junk true":                "changed",
		"true junk true recovery":  "restored unchanged",
		"true junk recovery":       "restored unchanged",
		"true - recovery":          "aside",
		"true - recovery true":     "restored unchanged",
		"true - recovery back":     "restored",
		"true recovery junk":       "changed",
		"true recovery - recovery": "aside",
	} {
		w := newWorld(t)
		for step := range strings.FieldsSeq(fate) {
			if step == "recovery" {
				w.markRecovered()
			} else {
				w.write(pack(1), step)
			}
		}
		s := w.survey()
		found := map[string]bool{
			"changed": len(s.Changes) > 0, "restored": len(s.Restored) > 0, "aside": s.SetAside.Has(pack(1)),
			"unchanged": check.Must(w.Unchanged(t.Context(), pack(1), s.Recovered)),
		}
		maps.DeleteFunc(found, func(_ string, is bool) bool { return !is })
		if got := strings.Join(slices.Sorted(maps.Keys(found)), " "); got != want {
			t.Errorf("%s: got %q, want %q", fate, got, want)
		}
	}
}

func TestChangesAreDatedAndCanBeSeenUndone(t *testing.T) {
	w := newWorld(t)
	w.write(pack(1), "one")
	w.write(pack(2), "two")
	w.write(object.LeasePrefix+id+"-0", "lease", "-")
	first := w.write(pack(1), "junk")
	w.write(pack(1), "more junk")
	w.write(pack(2), "-")
	changes := w.survey().Changes
	if err := changes.Err(); err.Objects != 2 || !err.First.Equal(first) || !errors.Is(err, crypt.ErrDamaged) {
		t.Errorf("got %v", err)
	}
	w.wantShown(w.Undone(w.Backend, changes), map[string]string{pack(1): "one", pack(2): "two"})
	if earlier := check.Must(w.Survey(t.Context(), nil, history.Before(first), nil)); len(earlier.Changes) > 0 {
		t.Errorf("before the first change there are %v", earlier.Changes)
	}
}

func TestOnlyAKeyFileWithOtherKeysIsTakenForOne(t *testing.T) {
	w, file, older := newWorld(t), crypt.NewKeyFile("files"), crypt.NewKeyring()
	newer := older.Next()
	var texts []string
	for _, ring := range []*crypt.Keyring{older, newer} {
		check.OK(file.SetSlot("default", "secret", ring, tuning.Quick().Cost))
		file.Serial++
		texts = append(texts, string(file.Marshal(ring)))
	}
	w.write(object.KeyFileName, texts[0])
	rekeyed := w.write(object.KeyFileName, texts[1])
	w.write(object.KeyFileName, "junk", "-", texts[0])
	if found := check.Must(w.OtherKeys(t.Context(), file, older)); len(found) != 1 || !found[0].Modified.Equal(rekeyed) {
		t.Errorf("beside the older keys there are %v", found)
	}
	if found := check.Must(w.OtherKeys(t.Context(), file, newer)); len(found) > 0 {
		t.Errorf("beside the newer keys there are %v", found)
	}
	if v := check.Must(w.KeyFile(t.Context(), []byte(texts[1]))); v == nil || !v.Modified.Equal(rekeyed) {
		t.Errorf("the newer key file is %v", v)
	}
}
