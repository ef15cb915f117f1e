package reliability_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/quire-backup/quire/internal/dev/faults"
	quire "github.com/quire-backup/quire/sync"
)

// serverKey is both the name and the passphrase of a write-only key.
const serverKey = "server"

func (m *machine) asServer() *machine {
	server := *m
	server.key = serverKey
	return &server
}

// setServerKey adds or removes it, unless a run that was stopped has done so.
func (m *machine) setServerKey(wanted bool) error {
	v, err := m.openBy(quire.Open)
	if err != nil {
		return err
	}
	switch names, _ := v.Keys(); {
	case slices.Contains(names, serverKey) == wanted:
		return nil
	case wanted:
		return v.AddWriteOnlyKey(m.ctx, serverKey, serverKey)
	}
	return v.RemoveKey(m.ctx, serverKey)
}

// withForgottenAndRepaired leaves markers and records that a roll has to carry over.
func withForgottenAndRepaired(w *world) {
	a := w.machine("a")
	w.must("a copy", a.copy())
	// The forget comes last, or the object might be one that nothing uses, and no repair puts back.
	name := names(w.vault, isContents)[0]
	w.vault.Set(name, nil)
	w.must("a repair and a forget", a.repairFromMirror(), a.forget())
}

func withServer(w *world) {
	s := w.machine("s").asServer()
	w.must("backups with a write-only key", w.machine("a").setServerKey(true), s.backUp("srv", sources[4]), s.backUp("srv", sources[2]))
}

func wantServerToBackUp(w *world) {
	w.must("a backup with the write-only key", w.machine("s").asServer().backUp("srv", sources[3]))
}

var writeOnlyStoppables = []stoppable{
	{name: "adding a write-only key", prepare: withForgottenAndRepaired, run: func(m *machine) error { return m.setServerKey(true) }, finished: wantServerToBackUp},
	{name: "write-only backup", prepare: withServer, run: func(m *machine) error { return m.asServer().backUp("srv", sources[1]) }},
	{name: "removing a write-only key", prepare: withServer, run: func(m *machine) error { return m.setServerKey(false) }},
	{
		name: "rekey with a write-only key", prepare: withServer, finished: wantServerToBackUp,
		run: func(m *machine) error {
			return m.changeKeys("another", func(v *quire.Vault) error { return errorOf(v.Rekey(m.ctx, "another", serverKey)) })
		},
	},
}

// A backup that reports success has made a revision that is proven, wherever in it the keys change.
func TestKeysAreRetiredAtEveryOperationOfABackup(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout string) {
		for name, retire := range map[string]func(*machine) error{
			"the first write-only key": func(m *machine) error { return m.setServerKey(true) },
			"a removal":                func(m *machine) error { return m.setServerKey(false) },
			"a rekey":                  func(m *machine) error { return m.rekey(passphrase) },
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				w := withHistory(t, layout)
				if name == "a removal" {
					withServer(w)
				}
				for at, met := 0, true; met; at++ {
					w.fork(uint64(at), func(w *world) {
						var mu sync.Mutex
						var seen int
						var retired error
						m := w.machine("s").through(func(_ faults.Op, do func() error) error {
							mu.Lock()
							defer mu.Unlock()
							if seen++; seen == at+1 {
								retired = retire(w.machine("a"))
							}
							return do()
						})
						if name == "a removal" {
							m = m.asServer()
						}
						err := m.backUp("srv", sources[1])
						met = seen > at
						w.story = func() string { return fmt.Sprintf("at operation %d the backup gave: %v", at, err) }
						w.must(name, retired)
						left, listing := with(w.stranger(), func(v *quire.Vault) (quire.Doubts, error) { return v.Unproven(t.Context()) })
						w.must("listing", listing)
						for _, r := range left.Revisions { // A write-only key cannot take back what it was just too late to commit.
							if err == nil || !r.WriteOnly {
								w.fatalf("revision %s is not proven", r.ID)
							}
							w.must("forgetting", w.machine("a").forgetBy(quire.ForgetOptions{Revisions: []string{r.ID}}))
						}
						w.wantSound("afterwards")
					})
				}
			})
		}
	})
}
