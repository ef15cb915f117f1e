package extract

import (
	"runtime"
	"sync"

	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

const (
	batchFiles = 1024
	batchBytes = 8 << 20
	// batchesAhead is how many batches are fetched before a worker is free for them.
	batchesAhead = 12
	// entryWeight makes long paths and attributes count against batchBytes, many times
	// over since, unlike contents, those of every waiting batch are in memory.
	entryWeight = 16
)

// task is one node to be written under one or more names, which are hard links.
type task struct {
	nodes []*node
	// source is a name that already has the right node, for the others to link to.
	source *node
	// incomplete is what the source lacks of its metadata.
	incomplete error
}

func (t *task) entry() *manifest.Entry { return t.nodes[0].Entry }

func (t *task) needsContents() bool {
	return len(t.nodes) > 0 && t.source == nil && t.entry().Kind == manifest.File
}

type batch struct {
	tasks []*task
	// compared is closed once tasks hold only what is still to be written.
	compared chan struct{}
	contents layout.Fetched
}

// pipeline takes batches through three stages: compare with what is there, start fetching
// what is missing, and write. Only fetching has to be in order.
type pipeline struct {
	*run
	toCompare, toFetch chan *batch
	running            sync.WaitGroup

	filling *batch
	weight  int64

	mu sync.Mutex
	// again is the hard links that need another try, with other contents or as copies.
	again []*task
}

func (r *run) startPipeline() *pipeline {
	// Workers spend much of their time waiting for the disk, so there are more than cores.
	workers := min(max(runtime.GOMAXPROCS(0), 4), 16)
	p := &pipeline{run: r, toCompare: make(chan *batch), toFetch: make(chan *batch, workers)}
	toWrite := make(chan *batch, batchesAhead)
	p.running.Go(func() {
		defer close(toWrite)
		for b := range p.toFetch {
			<-b.compared
			p.fetch(b)
			toWrite <- b
		}
	})
	for range workers {
		p.running.Go(func() { p.work(p.toCompare, (*worker).compareBatch) })
		p.running.Go(func() { p.work(toWrite, (*worker).writeBatch) })
	}
	return p
}

func (p *pipeline) work(batches <-chan *batch, do func(*worker, *batch)) {
	w := &worker{pipeline: p, cursor: cursor{run: p.run}}
	defer w.cursor.close()
	for b := range batches {
		do(w, b)
	}
}

func (p *pipeline) fetch(b *batch) {
	var files []*manifest.Entry
	for _, t := range b.tasks {
		if t.needsContents() {
			files = append(files, t.entry())
		}
	}
	if len(files) > 0 && p.ctx.Err() == nil {
		b.contents = p.Contents.Fetch(p.ctx, files)
	}
}

func (p *pipeline) add(t *task) {
	weight := min(t.entry().Size, batchBytes)
	for _, n := range t.nodes {
		weight += entryWeight * int64(len(n.Entry.Path))
		for _, attr := range n.Entry.Xattrs {
			weight += entryWeight * int64(len(attr.Value))
		}
	}
	if p.filling != nil && (len(p.filling.tasks) == batchFiles || p.weight+weight > batchBytes) {
		p.send()
	}
	if p.filling == nil {
		p.filling, p.weight = &batch{compared: make(chan struct{})}, 0
	}
	p.filling.tasks = append(p.filling.tasks, t)
	p.weight += weight
}

func (p *pipeline) send() {
	p.toFetch <- p.filling
	p.toCompare <- p.filling
	p.filling = nil
}

// finish waits for all tasks, and returns those that should go through a new pipeline.
func (p *pipeline) finish() []*task {
	if p.filling != nil {
		p.send()
	}
	close(p.toCompare)
	close(p.toFetch)
	p.running.Wait()
	return p.again
}

func (p *pipeline) tryAgain(nodes ...*node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.again = append(p.again, &task{nodes: nodes})
}

// worker is one goroutine of the pipeline.
type worker struct {
	*pipeline
	cursor cursor
	buf    []byte
}

func (w *worker) buffer() []byte {
	if w.buf == nil {
		w.buf = make([]byte, bufferSize)
	}
	return w.buf
}
