package packfile

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/bufpool"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/transfer/throttle"
	"github.com/quire-backup/quire/internal/vault/framing"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

const (
	// packsInMemory is one being filled and two on their way.
	packsInMemory = 3
	// A far store gets packs of a quarter of the size, and so many more of them at once.
	shortPacksInMemory = 14
	// maxTableSize closes a pack of very many tiny files early, so that its table stays one block.
	maxTableSize = 2 << 20
	// sealingRoom is more than sealing adds to a block.
	sealingRoom = 3 << 10
)

// Packer appends blocks to packs and uploads each pack as it fills. A block's place is
// known at once, and is durable after Close. It is safe for concurrent use.
type Packer struct {
	// Closed, if set, is told of each pack as its upload starts.
	Closed func(id manifest.PackID, size int64)
	// Readable keeps the packs in the default storage class.
	Readable bool

	store   *Store
	ctx     context.Context
	uploads inflight.Group
	spare   chan []byte
	gauge   inflight.Gauge
	backlog *throttle.Backlog

	mu          sync.Mutex
	id          manifest.PackID
	data, table []byte
	buffers     int
	// short is set if the open pack is one for a far store.
	short bool
}

// NewPacker returns a packer whose uploads end with ctx.
func (s *Store) NewPacker(ctx context.Context) *Packer {
	return &Packer{store: s, ctx: ctx, backlog: throttle.BacklogOf(ctx), spare: make(chan []byte, shortPacksInMemory)}
}

// Add seals plain, whose id is given, as a block of its own.
func (p *Packer) Add(id crypt.BlockID, plain []byte, compression crypt.Compression) (manifest.Ref, error) {
	piece := Piece{manifest.ID(id[:]), uint32(len(plain))}
	place, err := p.seal(id, plain, []Piece{piece}, crypt.BlockOptions{Compression: compression})
	return manifest.Ref{ID: piece.ID, Size: piece.Size, Place: place}, err
}

func (p *Packer) seal(id crypt.BlockID, plain []byte, pieces []Piece, opt crypt.BlockOptions) (manifest.Place, error) {
	scratch := bufpool.Get(len(plain) + len(plain)/32 + sealingRoom)
	defer bufpool.Put(scratch)
	return p.AddSealed(framing.AppendBlock(scratch[:0], p.store.Blocks, id, plain, opt), pieces)
}

// AddSealed appends an id and block that are sealed already.
func (p *Packer) AddSealed(raw []byte, pieces []Piece) (manifest.Place, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.short && len(p.data) >= p.store.Size/8 && len(p.data)+len(raw)+len(p.table)+2*sealingRoom > cap(p.data) {
		p.upload()
	}
	if len(p.table) == 0 {
		p.open()
	}
	if err := p.uploads.Err(); err != nil {
		return manifest.Place{}, err
	}
	place := manifest.Place{Pack: p.id, Offset: uint32(len(p.data)), Length: uint32(len(raw))}
	p.grow(len(raw))
	p.backlog.Add(len(raw))
	p.data, p.table = append(p.data, raw...), appendRow(p.table, len(raw), pieces)
	if len(p.data) >= p.store.Size || p.short && len(p.data) >= p.store.Size/4 || len(p.table) >= maxTableSize {
		p.upload()
	}
	return place, nil
}

// isGauged reports whether the speed of the uploads decides how many there are at once.
func (p *Packer) isGauged() bool {
	return p.store.Prefix == object.ContentPrefix && p.store.Size/4 >= inflight.GaugedBytes && !objectio.IsNear(p.store.Backend)
}

func (p *Packer) open() {
	most, mayBeShort := packsInMemory, p.isGauged() && !p.store.Archives
	if mayBeShort && p.gauge.Wide() {
		most = shortPacksInMemory
	}
	for ; p.buffers > most; p.buffers-- {
		<-p.spare
	}
	if len(p.spare) == 0 && p.buffers < most {
		p.buffers++
	} else {
		p.data = <-p.spare
	}
	// The first packs are short too, so that a far store is soon known for one.
	p.short = mayBeShort && (p.gauge.Wide() || !p.gauge.Measured())
	if room := p.store.Size / 3; p.short && cap(p.data) != room {
		p.data = make([]byte, 0, room)
	}
	rand.Read(p.id[:])
	p.table = append(p.table, newTable(p.id)...)
}

// grow makes room in two steps, so that a small backup never pays for a whole pack,
// and a large one leaves no trail of outgrown buffers.
func (p *Packer) grow(more int) {
	need := len(p.data) + more
	if need <= cap(p.data) {
		return
	}
	size := p.store.Size / 8
	if p.short {
		size = need + p.store.Size/64
	} else if need > size {
		size = max(need, p.store.Size+p.store.Size/4) + p.store.Size/64
	}
	p.data = append(make([]byte, 0, size), p.data...)
}

func (p *Packer) upload() {
	tables, blocksSize, name := p.store.Tables, len(p.data), p.store.Name(p.id)
	p.table = stamped(p.table, p.store.Judge.Stamp(name, p.table[tableHead:]))
	p.grow(len(p.table) + len(p.table)/32 + sealingRoom)
	data := framing.AppendBlock(p.data, tables, tables.ID(sha256.Sum256(p.table)), p.table, crypt.BlockOptions{})
	data = binary.LittleEndian.AppendUint32(data, uint32(len(data)-blocksSize))
	if p.Closed != nil {
		p.Closed(p.id, int64(len(data)))
	}
	p.data, p.table = nil, p.table[:0]
	p.uploads.Go(func() error {
		defer func() { p.spare <- data[:0] }()
		if p.store.CopiesTables { // This goes first, so that no archived pack is without it.
			if err := p.store.Backend.Put(p.ctx, object.TableOf(name), data[blocksSize:], backend.PutOptions{Durable: true}); err != nil {
				return err
			}
		}
		// Later backups adopt blocks on the word of a pack's table, so a pack that
		// a power cut has torn must never be visible.
		began, contents := time.Now(), p.store.Prefix == object.ContentPrefix
		ctx, sent := p.backlog.Sending(p.ctx, blocksSize)
		defer sent()
		err := p.store.Backend.Put(ctx, name, data, backend.PutOptions{Durable: true, Contents: contents && !p.Readable})
		if err == nil && p.isGauged() {
			p.gauge.Note(len(data), time.Since(began))
		}
		return err
	})
}

// Close uploads the last pack and waits for all of them.
func (p *Packer) Close() error {
	p.mu.Lock()
	if len(p.data) > 0 && p.uploads.Err() == nil {
		p.upload()
	}
	p.mu.Unlock()
	return p.Wait()
}

// Wait waits for the uploads that have started.
func (p *Packer) Wait() error { return p.uploads.Wait() }
