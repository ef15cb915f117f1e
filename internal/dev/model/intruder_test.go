package model_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/faults"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/framing"
	quire "github.com/quire-backup/quire/sync"
)

const logPrefix = ".quire/log/"

// intruder has the server's passphrase, and may put, overwrite and hide any name. It cannot delete a version.
// It makes its objects from the description of the format, not with the code under test.
type intruder struct {
	*world
	store backend.Backend
	ring  *crypt.Keyring
}

// markTime notes the moment to which the next recovery goes back, unless there is one.
func (w *world) markTime() {
	if !w.attacked() {
		w.intrusion = w.bucket.Now()
		w.bucket.Pass(time.Second)
	}
	clear(w.reported)
}

// intrude notes the moment before the intruder's first act.
func (w *world) intrude() intruder {
	w.markTime()
	w.intruded = true
	objects := w.bucket.Objects()
	for name, data := range objects {
		if w.loot[name] == nil {
			w.loot[name] = data
		}
	}
	in := intruder{w, w.bucket.Connect(nil), crypt.NewKeyring()}
	for _, text := range [][]byte{objects[".MASTER_KEY"], w.loot[".MASTER_KEY"]} {
		if file, err := crypt.ParseKeyFile(text); err == nil {
			if ring, _, err := file.Unlock(w.serverKey); err == nil {
				in.ring = ring
				break
			}
		}
	}
	return in
}

// matching returns in order the names that start with a prefix.
func matching(objects map[string][]byte, prefix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(objects)), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

func (in intruder) put(name string, data []byte) {
	in.Logf("    the intruder puts %s (%d bytes)", name, len(data))
	check.OK(in.store.Put(in.Context(), name, data, backend.PutOptions{}))
}

func (in intruder) hide(name string) {
	in.Logf("    the intruder hides %s", name)
	check.OK(in.store.(bucket.Versioned).Hide(in.Context(), name))
}

// backUp makes a revision as the server would.
func (in intruder) backUp(folder string, state int) {
	if v, err := quire.Open(in.tuned(), in.store, quire.Options{Passphrase: in.serverKey}); err == nil {
		_, _ = v.Backup(in.Context(), sources[state].dir, quire.BackupOptions{As: folder}) // Its own earlier acts may stop it.
	}
}

// marker completes a name with the only MAC that a write-only key can make.
func (in intruder) marker(stem string) string {
	key := crypt.Derive(in.ring.Generations[len(in.ring.Generations)-1].IndexKey, "-marker")
	mac := hmac.New(sha256.New, key[:])
	mac.Write([]byte(stem))
	return fmt.Sprintf("%s%x", stem, mac.Sum(nil)[:12])
}

func (in intruder) blocks() *crypt.Blocks { return crypt.NewBlocks(in.ring, crypt.IndexBlock) }

// record seals a body so that it opens. It bears no signature.
func (in intruder) record(name, body string) []byte {
	return framing.Seal(in.blocks(), name, []byte(body), nil)
}

// twin is the name of a revision that has the given id, in a folder that does not exist.
func twin(id string) string {
	zeros := strings.Repeat("0", 24)
	return fmt.Sprintf("%sr-%s-%s-0000000001-%s", logPrefix, zeros, zeros, id)
}

// duplicate returns a pack with the same blocks and a valid table, under an id that sorts after every other.
func (in intruder) duplicate(name string, serial int) (string, []byte, bool) {
	const head, stamp = 2 + 16, 4 + 64
	data := in.loot[name]
	if len(data) < 4 {
		return "", nil, false
	}
	end := len(data) - 4
	start := end - int(binary.LittleEndian.Uint32(data[end:]))
	if start < 0 {
		return "", nil, false
	}
	table, _, err := framing.OpenBlock(in.blocks(), slices.Clone(data[start:end]), nil)
	if err != nil {
		return "", nil, false
	}
	rows := table[head:]
	if table[1] == 2 {
		rows = rows[stamp:]
	}
	id := binary.BigEndian.AppendUint32(slices.Repeat([]byte{0xff}, 12), uint32(serial))
	table = slices.Concat([]byte{'T', 1}, id, rows)
	sealed := framing.AppendBlock(nil, in.blocks(), in.blocks().ID(sha256.Sum256(table)), table, crypt.BlockOptions{})
	copied := binary.LittleEndian.AppendUint32(slices.Concat(data[:start], sealed), uint32(len(sealed)))
	return fmt.Sprintf("%sff/%x", name[:len(name)-len("ff/")-32], id), copied, true
}

// plantDuplicate stores a valid duplicate of a pack. With spoiled, that name's first version is junk.
func (in intruder) plantDuplicate(name string, spoiled bool) {
	if name, data, ok := in.duplicate(name, len(in.loot)); ok {
		in.plant(name, data, spoiled)
	}
}

func (in intruder) plant(name string, data []byte, spoiled bool) {
	if spoiled {
		in.put(name, check.Noise(1, len(data)))
	}
	in.put(name, data)
}

// flicker returns a gate that changes an object for some of a job's requests only, and then puts it back.
// With nil for other, the object is hidden meanwhile.
func (in intruder) flicker(name string, other []byte, from, length int) faults.Gate {
	seen, turn := 0, make(chan struct{}, 1)
	return func(_ faults.Op, do func() error) error {
		turn <- struct{}{}
		defer func() { <-turn }()
		switch seen++; {
		case seen == from && other == nil:
			in.hide(name)
		case seen == from:
			in.put(name, other)
		case seen == from+length:
			in.put(name, in.loot[name])
		}
		return do()
	}
}

// emptied returns a pack that is valid under the given name, and holds nothing.
func (in intruder) emptied(name string) []byte {
	var id []byte
	check.Must(fmt.Sscanf(name[len(name)-32:], "%x", &id))
	table := append([]byte{'T', 1}, id...)
	sealed := framing.AppendBlock(nil, in.blocks(), in.blocks().ID(sha256.Sum256(table)), table, crypt.BlockOptions{})
	return binary.LittleEndian.AppendUint32(sealed, uint32(len(sealed)))
}
