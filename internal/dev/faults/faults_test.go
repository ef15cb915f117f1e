package faults_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	c "github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/faults"
)

func TestConformance(t *testing.T) {
	c.Run(t, func(*testing.T) backend.Backend { return faults.NewStore().Connect(nil) })
	for kind, rules := range map[error]faults.Rules{backend.ErrDenied: {NoDelete: true}, backend.ErrLocked: {Lock: time.Hour}} {
		s := faults.NewStore()
		s.Impose(rules)
		c.Undeletable(t, s.Connect(nil), kind)
	}
}

func TestAPowerCutSparesOnlyWhatIsDurable(t *testing.T) {
	s := faults.NewStore()
	b := s.Connect(nil)
	c.Must(t, errors.Join(c.Put(t, b, "flushed", "deleted"), b.Flush(t.Context()), b.Delete(t.Context(), "deleted"),
		c.Put(t, b, "unflushed"), b.Put(t.Context(), "durable", []byte("durable"), backend.PutOptions{Durable: true})))
	fates := map[string]bool{}
	for seed := range uint64(100) {
		torn := s.Clone(seed)
		torn.TearUnflushed()
		left := torn.Objects()
		if string(left["flushed"]) != "flushed" || string(left["durable"]) != "durable" {
			t.Fatalf("left %q", left)
		}
		fates[string(left["unflushed"])], fates[string(left["deleted"])] = true, true
	}
	for _, want := range []string{"", "unflushed", "unfl", "unfl\x00\x00\x00\x00\x00", "deleted"} {
		if !fates[want] {
			t.Errorf("no power cut left %q", want)
		}
	}
	s.LoseUnflushed()
	if got := slices.Sorted(maps.Keys(s.Objects())); !slices.Equal(got, []string{"deleted", "durable", "flushed"}) {
		t.Errorf("left %q", got)
	}
}

func TestAScheduleFollowsFromItsSeed(t *testing.T) {
	order := func(seed uint64) string {
		s, schedule := faults.NewStore(), faults.Schedule{Seed: seed, Sleeps: 1}
		run := func(gate faults.Gate) {
			for i := range 30 {
				if err := c.Put(t, s.Connect(gate), fmt.Sprint(i)); err != nil {
					t.Error(err)
				}
			}
		}
		schedule.Run(run, run, run)
		return strings.Join(schedule.Trace(), "\n")
	}
	orders := map[string]bool{}
	for seed := range uint64(50) {
		if orders[order(seed)] = true; !orders[order(seed)] {
			t.Errorf("seed %d gave two orders", seed)
		}
	}
	if len(orders) < 45 {
		t.Errorf("50 seeds gave %d orders", len(orders))
	}
}
