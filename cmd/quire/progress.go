package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/sync"
)

const (
	// A job shorter than barAfter shows no bar.
	barAfter = 300 * time.Millisecond
	// plainEvery is the time between lines where no terminal is watching.
	plainEvery = 30 * time.Second
)

// progressBar is the state of one job's display.
type progressBar struct {
	meter terminal.Meter
	start time.Time
	// lastPlain is how far into the job the last plain line was, and drawn the columns in use.
	lastPlain time.Duration
	drawn     int
}

// erase uses no escape sequence, so that it works on every console.
func (b *progressBar) erase(w io.Writer) {
	if b.drawn > 0 {
		fmt.Fprintf(w, "\r%s\r", strings.Repeat(" ", b.drawn))
		b.drawn = 0
	}
}

// drawsBar reports whether progress is a line that redraws itself.
func (a *app) drawsBar() bool { return a.errTerminal && !a.quiet && os.Getenv("TERM") != "dumb" }

func (a *app) showProgress(p sync.Progress) {
	a.printing.Lock()
	defer a.printing.Unlock()
	b := &a.bar
	if b.start.IsZero() {
		b.start = time.Now()
	}
	switch elapsed := time.Since(b.start); {
	case a.drawsBar() && elapsed >= barAfter:
		a.flushLocked()
		line := b.meter.Line(terminal.Counts(p), elapsed, terminal.Width(a.stderr))
		fmt.Fprintf(a.stderr, "\r%-*s", b.drawn, line)
		b.drawn = len(line)
	case !a.quiet && elapsed-b.lastPlain >= plainEvery:
		fmt.Fprintln(a.stderr, b.meter.Line(terminal.Counts(p), elapsed, 0))
		b.lastPlain = elapsed
	}
}

// endProgress takes the bar away, and lets the next job start from nothing.
func (a *app) endProgress() {
	a.printing.Lock()
	defer a.printing.Unlock()
	a.bar.erase(a.stderr)
	a.bar = progressBar{}
	a.flushLocked() // What a hook prints next must follow the results so far.
}
