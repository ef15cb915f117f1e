package parity

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

var small = Shape{Percent: 10, PackSize: 8 << 10}

func packName(n int) string { return fmt.Sprintf("%s00/%032x", object.ContentPrefix, n) }

// covered returns a bucket with some packs that were written through a guard, and what they hold.
func covered(t testing.TB, packs int) (*faults.Bucket, *Guard, map[string][]byte) {
	b, written := faults.NewBucket(), map[string][]byte{}
	g := NewGuard(b.Connect(nil), small, t.TempDir)
	for n := range packs {
		written[packName(n)] = check.Noise(uint64(n), 3000+n)
		check.Put(g, packName(n), written[packName(n)])
	}
	check.OK(g.Seal(t.Context(), nil))
	return b, g, written
}

func keeperOf(t testing.TB, b *faults.Bucket) *Keeper {
	return &Keeper{Shape: small, Store: b.Connect(nil), Contents: object.ContentPrefix, TempDir: t.TempDir}
}

// wantAnyOneHealed takes each object away in turn.
func wantAnyOneHealed(t *testing.T, b *faults.Bucket, written map[string][]byte) {
	t.Helper()
	for lost, data := range b.Objects() {
		for _, instead := range [][]byte{nil, check.Flip(data, len(data)/2), data[:len(data)/2]} {
			damaged := b.Clone()
			damaged.Rot(lost, instead)
			healer := NewHealer(damaged.Connect(nil))
			for name, want := range written {
				if got, err := objectio.All(t.Context(), healer, name, 1<<20); err != nil || !bytes.Equal(got, want) {
					t.Fatalf("with %d bytes of %s, %s gives %v", len(instead), lost, name, err)
				}
			}
		}
	}
}

func TestAnyOneObjectIsHealed(t *testing.T) {
	b, g, written := covered(t, 12)
	record := object.ReplacementPrefix + ledger.NewID()
	written[record] = check.Noise(99, 2*sector+5)
	check.Put(g, record, written[record])
	wantAnyOneHealed(t, b, written)
}

func TestWhatIsBeyondHealingIsAnErrorAndNeverWrongBytes(t *testing.T) {
	b, _, _ := covered(t, 12)
	for n := range 8 {
		b.Rot(packName(n), nil)
	}
	if _, err := objectio.All(t.Context(), NewHealer(b.Connect(nil)), packName(0), 1<<20); !errors.Is(err, ErrBeyond) {
		t.Errorf("got %v", err)
	}
	if c := check.Must(keeperOf(t, b).Census(t.Context())); c.ObjectsLost != 8 {
		t.Errorf("got %+v", c.Status)
	}
}

func TestALossIsToldFromADeletion(t *testing.T) {
	b, g, _ := covered(t, 0)
	lost, deleted := object.ReplacementPrefix+ledger.NewID(), object.ReplacementPrefix+ledger.NewID()
	check.Put(g, lost, []byte("one"))
	check.Put(g, deleted, []byte("two"))
	check.OK(g.Delete(t.Context(), deleted))
	b.Rot(lost, nil)
	var told []string
	healer := NewHealer(b.Connect(nil))
	healer.Healed = func(name string) { told = append(told, name) }
	listing := check.Must(objectio.List(t.Context(), healer, object.LogPrefix))
	if len(listing) != 1 || listing[0].Name != lost || listing[0].Size != 3 || !slices.Equal(told, []string{lost}) {
		t.Errorf("it lists %v, and tells of %v", listing, told)
	}
	if got := check.Must(keeperOf(t, b).Lost(t.Context())); !slices.Equal(got, []string{lost}) {
		t.Errorf("got %v", got)
	}
}

func TestWhatStaysKeepsItsCoverWhenOthersGo(t *testing.T) {
	for _, going := range []int{1, 9} { // A few are taken out of the rows, and for many the group is made anew.
		b, _, written := covered(t, 12)
		store := b.Connect(nil)
		policy := Policy{Going: map[string]bool{}}
		for n := range going {
			policy.Going[packName(n)] = true
			delete(written, packName(n))
		}
		if staying := check.Must(keeperOf(t, b.Clone()).Keep(t.Context(), policy)).Staying; len(staying) != going {
			t.Errorf("while the old group stays, only %v must stay too", staying)
		}
		policy.Remove = func(ctx context.Context, names []string) (map[string]error, error) {
			return objectio.Delete(ctx, store, names)
		}
		if outcome := check.Must(keeperOf(t, b).Keep(t.Context(), policy)); len(outcome.Staying) > 0 || outcome.Freed == 0 {
			t.Errorf("got %+v", outcome)
		}
		check.OK(store.Delete(t.Context(), slices.Collect(maps.Keys(policy.Going))...))
		wantAnyOneHealed(t, b, written)
	}
}

func TestASpareGoesOnlyOnAnAuthenticatedForgetting(t *testing.T) {
	b, g, _ := covered(t, 0)
	tag := strings.Repeat("0", 24)
	revision := object.RevisionName{Folder: tag, Origin: tag, ID: ledger.NewID()}.Name()
	check.Put(g, revision, []byte("record"))
	check.Put(g, revision+object.ForgettingSuffix+tag, nil)
	b.Rot(revision, nil)
	for _, authenticated := range []bool{false, true} {
		check.OK(keeperOf(t, b).KeepSpares(t.Context(), Policy{
			Forgotten: func(object.RevisionName) bool { return authenticated },
			Remove: func(ctx context.Context, names []string) (map[string]error, error) {
				return objectio.Delete(ctx, g.Backend, names)
			},
		}))
		if _, there := b.Objects()[object.SpareOf(revision)]; there == authenticated {
			t.Errorf("authenticated: %v; the spare is there: %v", authenticated, there)
		}
	}
}

func TestAGuardAsksForCoverUntilItHasBeenGiven(t *testing.T) {
	_, g, _ := covered(t, 1)
	asked := 0
	seal := func(answer error) error {
		return g.Seal(t.Context(), func(uncovered func(string) bool) error {
			if asked++; !uncovered(packName(7)) {
				t.Error("it leaves out the adopted pack")
			}
			return answer
		})
	}
	for _, doubt := range []func(){func() { g.Adopt(packName(7)) }, func() { g.anyUncovered = true }} {
		asked = 0
		doubt()
		if err := errors.Join(seal(backend.ErrDenied), seal(nil), seal(nil)); !errors.Is(err, backend.ErrDenied) || asked != 2 {
			t.Errorf("it asked %d times, and gave %v", asked, err)
		}
	}
}

func FuzzGroup(f *testing.F) {
	const name = object.ParityPrefix + "00/00000000000000000000000000000000"
	f.Add(check.Must(func() ([]byte, error) {
		g := &group{name: name, percent: 10, width: 8, slice: 4, members: []member{
			{name: packName(1), size: 9, offset: 1, length: 6, sums: []uint32{1, 2}},
			{name: name + ".0", size: 8, length: 8, at: dataRows * 8, sums: []uint32{3, 4}},
		}}
		header := g.marshal()
		_, err := parseGroup(name, header)
		return header[:len(header)-4], err
	}()))
	f.Fuzz(func(t *testing.T, body []byte) {
		g, err := parseGroup(name, binary.LittleEndian.AppendUint32(slices.Clone(body), headerSum(name, body)))
		if err != nil {
			return
		}
		var end int64
		for _, m := range g.members {
			if m.at < end || m.offset+m.length > m.size || 4*len(m.sums) != g.sumsSize(&m) {
				t.Fatalf("it has the member %+v", m)
			}
			end = m.end()
		}
		if again, err := parseGroup(name, g.marshal()); err != nil || len(again.members) != len(g.members) || g.rows() > maxRows {
			t.Fatalf("written again, it gives %v", err)
		}
	})
}

func FuzzOverlay(f *testing.F) {
	f.Add(check.Noise(1, 2*sector+5), uint16(sector+9))
	f.Add([]byte{}, uint16(0))
	f.Fuzz(func(t *testing.T, data []byte, place uint16) {
		if got, _ := overlay(nil, data); len(got) > len(data) {
			t.Fatalf("%d bytes have become %d", len(data), len(got))
		}
		stored := withChecksums(data)
		if got, whole := overlay(nil, stored); !whole || !bytes.Equal(got, data) || bareSize(int64(len(stored))) != int64(len(data)) {
			t.Fatal("the data does not come back")
		}
		// A damaged copy is noticed, and spoils no byte of a sound one.
		if got, whole := overlay(slices.Clone(data), check.Flip(stored, int(place)%len(stored))); whole || !bytes.Equal(got, data) {
			t.Fatalf("a damaged copy is whole: %v", whole)
		}
	})
}

// Each pack has a group that can heal it, and one group of them all could not.
func TestWhatHasRottedIsNotRegrouped(t *testing.T) {
	b, g, written := covered(t, 0)
	for n := range 8 {
		written[packName(n)] = check.Noise(uint64(n), 3000)
		check.Put(g, packName(n), written[packName(n)])
		check.OK(g.Seal(t.Context(), nil))
		b.Rot(packName(n), make([]byte, 3000))
	}
	k := keeperOf(t, b)
	outcome := check.Must(k.Keep(t.Context(), Policy{Regroup: true, Remove: func(ctx context.Context, names []string) (map[string]error, error) {
		return objectio.Delete(ctx, k.Store, names)
	}}))
	for name, want := range written {
		if got, err := objectio.All(t.Context(), NewHealer(k.Store), name, 1<<20); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%s gives %v", name, err)
		}
	}
	if !objectio.IsDamage(outcome.Why) {
		t.Errorf("got %+v", outcome)
	}
}

func TestWhatCanBeHealedInPartKeepsItsGroup(t *testing.T) {
	b, _, written := covered(t, 12)
	g := check.Must(survey(t.Context(), b.Connect(nil), nil, t.TempDir, nil))
	defer g.close()
	width := int(g.groups[0].width)
	// The first column loses the start of a pack and all its parity. Another loses one byte of that pack.
	for _, m := range g.groups[0].bodies() {
		rows := b.Objects()[m.name]
		for at := 0; at < len(rows); at += width {
			rows = check.Flip(rows, at)
		}
		b.Rot(m.name, rows)
	}
	b.Rot(packName(0), check.Flip(check.Flip(written[packName(0)], 0), width/2))
	store := b.Connect(nil)
	for range 2 {
		got := make([]byte, 1)
		if err := objectio.Range(t.Context(), NewHealer(store), packName(0), got, int64(width/2)); err != nil || got[0] != written[packName(0)][width/2] {
			t.Fatalf("got %v, %v", got, err)
		}
		check.Must(keeperOf(t, b).Keep(t.Context(), Policy{
			Going: map[string]bool{packName(11): true},
			Remove: func(ctx context.Context, names []string) (map[string]error, error) {
				return objectio.Delete(ctx, store, names)
			},
		}))
	}
}
