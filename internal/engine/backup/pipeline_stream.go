package capture

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"

	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Stream is a layout.Stream that reads and hashes in a goroutine of its own.
type Stream struct {
	*inflight.Ahead
	hash hash.Hash
}

// NewStream starts reading src. The caller must Close the result.
func NewStream(src io.Reader) *Stream {
	hash := sha256.New()
	return &Stream{inflight.ReadAhead(io.TeeReader(src, hash)), hash}
}

// Sum implements layout.Stream.
func (s *Stream) Sum() [32]byte { return [32]byte(s.hash.Sum(nil)) }

// RunStream captures src as a folder that is a single file, described by e.
func (j *Job) RunStream(ctx context.Context, e manifest.Entry, src io.Reader) (Result, error) {
	old, err := j.Parent.Find(ctx, "")
	if err != nil && manifest.AsLost(err) == nil {
		return Result{}, err
	}
	unchanged := func() (bool, error) {
		if e.Size == 0 && old != nil && (old.Size > 0 || j.ParentEntries > 1) && !j.AllowEmpty {
			return false, ErrEmptied
		}
		if old == nil || !old.SameContents(&e) {
			return false, nil
		}
		return j.keeps(ctx, old)
	}
	if old != nil {
		if err := j.Superseded(ctx, old); err != nil {
			return Result{}, err
		}
	}
	if err := j.storeStream(ctx, &e, src, unchanged); err != nil {
		return Result{}, err
	}
	if same, err := unchanged(); err != nil {
		return Result{}, err
	} else if same {
		e = *old
	}
	c := &collector{Job: j}
	err = c.put(ctx, old, &e)
	return c.result, err
}

// storeStream stores src, unless skip says no once its size and hash are known.
func (j *Job) storeStream(ctx context.Context, e *manifest.Entry, src io.Reader, skip func() (bool, error)) error {
	ctx, stopReading := context.WithCancel(ctx)
	stream := NewStream(&pipe{ctx: ctx, src: src, counters: j.Counters})
	defer stream.Close()
	defer stopReading()
	if j.Contents == nil || !j.Deduplicates {
		// An object's header counts its chapters, so the stream's length must be known first.
		spool, err := spill.NewFile(j.Cache.TempDir())
		if err != nil {
			return fmt.Errorf("spooling the stream: %w", err)
		}
		defer objectio.Close(spool)
		to := io.Writer(spool)
		if j.Contents == nil {
			to = io.Discard
		}
		if e.Size, err = stream.WriteTo(to); err != nil {
			return err
		}
		e.SHA256 = stream.Sum()
		if same, err := skip(); same || err != nil || j.Contents == nil {
			return err
		}
		spooled := NewStream(io.NewSectionReader(spool, 0, e.Size))
		defer spooled.Close()
		sum := e.SHA256
		if err := j.storeOne(e, spooled); err != nil || e.SHA256 == sum {
			return err
		}
		return fmt.Errorf("the stream did not read back from %s as it was written", j.Cache.TempDir())
	}
	return j.storeOne(e, stream)
}

func (j *Job) storeOne(e *manifest.Entry, src *Stream) error {
	batch := j.Contents.NewBatch()
	err := batch.Stream(e, src)
	return cmp.Or(err, batch.Finish())
}

// pipe reads a stream that may block for ever, and gives up when its context ends.
type pipe struct {
	ctx      context.Context
	src      io.Reader
	counters *Counters
	scratch  []byte
	total    int64
}

func (p *pipe) Read(into []byte) (int, error) {
	type outcome struct {
		n   int
		err error
	}
	if len(p.scratch) < len(into) {
		p.scratch = make([]byte, len(into))
	}
	read := make(chan outcome, 1)
	go func() {
		n, err := p.src.Read(p.scratch[:len(into)])
		read <- outcome{n, err}
	}()
	select {
	case <-p.ctx.Done():
		return 0, context.Cause(p.ctx)
	case o := <-read:
		p.counters.Read.Add(int64(o.n))
		p.counters.Bytes.Add(int64(o.n))
		if p.total += int64(o.n); p.total > manifest.MaxFileSize {
			return 0, fmt.Errorf("the stream %w", errTooLarge)
		}
		return copy(into, p.scratch[:o.n]), o.err
	}
}
