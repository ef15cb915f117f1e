package model_test

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
	quire "github.com/quire-backup/quire/sync"
)

// whileArchived runs jobs that find all the contents in an archive. Afterwards they can be read, as if they had been retrieved.
func (w *world) whileArchived(jobs func()) {
	w.classes, w.archived = true, true
	defer func() { w.archived = false }()
	jobs()
}

func upkeepWhileArchived(p play) {
	if !p.classes { // The bucket gets its lifecycle rule, and a prune comes before that acts.
		p.classes = true
		p.usual("prune", p.prune(p.owner()))
	}
	p.whileArchived(func() {
		p.usual("backup", p.backUp(p.owner(), "home", p.state()))
		p.usual("prune", p.prune(p.owner()))
	})
}

// falseTables returns what could pass for a copy of a pack's table, and lists none of its pieces. All bear the server's signature.
func (in intruder) falseTables(pack string) [][]byte {
	file, err := crypt.ParseKeyFile(in.loot[object.KeyFileName])
	var id []byte
	if _, failure := fmt.Sscanf(pack[len(pack)-32:], "%x", &id); err != nil || failure != nil {
		return nil
	}
	judge, name, size := trust.NewJudge(file, in.ring, nil), object.TableOf(pack), len(in.loot[pack])
	rows := func(length int) []byte {
		return append(append(binary.AppendUvarint(nil, uint64(length)), 1), append(make([]byte, 16), 1)...)
	}
	var tail []byte
	for range 3 { // The rows must add up to what the table leaves of the pack.
		body := rows(max(size-len(tail), 1))
		table := slices.Concat([]byte{'T', 2}, id, judge.Stamp(pack, body), body)
		sealed := framing.AppendBlock(nil, in.blocks(), in.blocks().ID(sha256.Sum256(table)), table, crypt.BlockOptions{})
		tail = binary.LittleEndian.AppendUint32(sealed, uint32(len(sealed)))
	}
	body := slices.Concat(binary.LittleEndian.AppendUint64(nil, uint64(size)), []byte{'T', 1}, id, rows(1))
	return [][]byte{tail, framing.Seal(in.blocks(), name, body, judge.Stamp(name, body)), check.Noise(3, len(tail))}
}

func forgeTable(p play) {
	in := p.attack()
	if pack := p.name(in.loot, object.ContentPrefix); pack != "" {
		in.put(object.TableOf(pack), oneOf(p, "table", in.falseTables(pack)...))
		if p.number("again", 2) == 1 {
			in.put(pack, in.loot[pack])
		}
		p.whileArchived(func() { p.usual("prune", p.prune(p.owner())) })
	}
}

// The pieces that a prune has moved are the ones at risk: no revision names the pack that they are in.
func TestAFalseCopyOfATableCostsNoPack(t *testing.T) {
	for form := range 3 {
		for _, overTrue := range []bool{false, true} {
			inShapes(t, shapes[:1], func(w *world) {
				w.classes = overTrue
				packs := w.movePieces()
				in := w.intrude()
				for _, pack := range packs {
					in.put(object.TableOf(pack), in.falseTables(pack)[form])
				}
				w.wantPacksOutlastPrunes(packs)
				// Once the packs can be read, a prune puts true copies in the place of the false ones.
				w.must("prune", w.prune(desktop))
				w.whileArchived(func() {
					w.must("adding up the vault", errorOf(on(w, "", func(v *quire.Vault) (int64, error) {
						view := check.Must(v.View(w.Context()))
						defer view.Close()
						_, total, err := view.Costs(w.Context())
						return total, err
					})))
				})
				w.wantAllBack()
			})
		}
	}
}

// The intruder stores each pack again as it is, so that a false copy of its table seems to have come first.
func TestAFalseCopyOfATableGainsNothingByItsDate(t *testing.T) {
	inShapes(t, shapes[:1], func(w *world) {
		packs := w.movePieces()
		in := w.intrude()
		for _, pack := range packs {
			in.put(object.TableOf(pack), in.falseTables(pack)[0])
			in.put(pack, in.loot[pack])
		}
		w.wantPacksOutlastPrunes(packs)
		w.wantAllBack()
	})
}

// The laptop's cache takes a false table for its date. The intruder then spoils that copy, so that a prune looks in the cache.
func TestAFalseTableInTheCacheCostsNoPack(t *testing.T) {
	inShapes(t, shapes[:1], func(w *world) {
		packs := w.movePieces()
		in := w.intrude()
		for _, pack := range packs {
			in.put(object.TableOf(pack), in.falseTables(pack)[0])
			in.put(pack, in.loot[pack])
		}
		w.whileArchived(func() {
			w.must("backup", w.backUp(laptop, "other", crashState))
			for _, pack := range packs {
				in.put(object.TableOf(pack), in.falseTables(pack)[2])
			}
			w.must("prunes", w.prune(laptop), w.prune(laptop))
		})
		w.wantAllBack()
	})
}

// The laptop's cache takes what it can salvage of a pack that the intruder has replaced. A recovery then makes that pack pass for unchanged.
func TestSalvageInTheCacheCostsNoPack(t *testing.T) {
	inShapes(t, shapes[:1], func(w *world) {
		before := w.bucket.Objects()
		small := check.Must(on(w, desktop, func(v *quire.Vault) (quire.BackupResult, error) {
			return v.BackupStream(w.Context(), "small", strings.NewReader("small"), quire.BackupOptions{})
		}))
		w.must("forgetting", w.forgetNamed(small.Revision.ID))
		var unused []byte
		for name, data := range w.bucket.Objects() {
			if object.KindOf(name) == object.ContentPack && before[name] == nil {
				unused = data[:len(data)-4]
			}
		}
		packs := w.movePieces()
		in := w.intrude()
		for _, pack := range packs {
			in.put(pack, slices.Concat(unused, in.loot[pack])[:len(in.loot[pack])])
		}
		w.must("the owner's commands", w.backUp(laptop, "other", 3), w.recover(desktop))
		w.bucket.Pass(grace + day)
		w.whileArchived(func() { w.must("prunes", w.prune(laptop), w.prune(laptop)) })
		w.wantAllBack()
	})
}

// movePieces has a prune rewrite the first packs, and returns those that there are then.
func (w *world) movePieces() []string {
	first := matching(w.bucket.Objects(), object.ContentPrefix)
	w.must("upkeep", w.backUp(desktop, "home", 1), w.forget(desktop, 1), w.forgetNamed(w.revisions[1].id), w.prune(desktop))
	w.revisions[1].released = true
	packs := matching(w.bucket.Objects(), object.ContentPrefix)
	if slices.ContainsFunc(first, func(name string) bool { return slices.Contains(packs, name) }) {
		w.Fatalf("the prune has not moved the pieces: %s", packs)
	}
	return packs
}

func (w *world) wantPacksOutlastPrunes(packs []string) {
	w.whileArchived(func() { w.must("prunes", w.prune(desktop), w.prune(desktop)) })
	if left := matching(w.bucket.Objects(), object.ContentPrefix); !slices.Equal(left, packs) {
		w.Fatalf("of the packs %s, a prune has left %s", packs, left)
	}
}
