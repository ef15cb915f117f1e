package terminal

import (
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Counts is how far a job has come. The totals are 0 while they are unknown.
type Counts struct {
	Files, TotalFiles int64
	Bytes, TotalBytes int64
}

// window is how far back the rate looks: long enough to steady the time left, and short
// enough to forget the unchanged files that flew by at the start.
const window = 30 * time.Second

type sample struct {
	at    time.Duration
	bytes int64
}

// Meter describes one job. The zero value is ready.
type Meter struct {
	samples []sample
}

// Line describes the job, elapsed after its start, in fewer than width columns. With a
// width of 0 it has no bar and no limit, for a log.
func (m *Meter) Line(c Counts, elapsed time.Duration, width int) string {
	rate := m.rate(sample{elapsed, c.Bytes})
	files, bytes := humanize.Comma(c.Files), size(c.Bytes)
	if c.TotalFiles > 0 {
		files += "/" + humanize.Comma(max(c.TotalFiles, c.Files))
	}
	if c.TotalBytes > 0 {
		bytes += "/" + size(max(c.TotalBytes, c.Bytes))
	}
	line := fmt.Sprintf("%s files  %s  %s/s", files, bytes, size(int64(rate)))
	if left := c.TotalBytes - c.Bytes; left > 0 && rate >= 1 {
		line += "  " + timeLeft(float64(left)/rate) + " left"
	}
	if c.TotalBytes > 0 {
		done := min(float64(c.Bytes)/float64(c.TotalBytes), 1)
		line = fmt.Sprintf("%3d%%  %s", int(done*100), line)
		// The bar's width depends on the terminal's alone, so that it does not jitter.
		if cells := min(width-68, 30); cells >= 8 {
			filled := int(done * float64(cells))
			line = "[" + strings.Repeat("=", filled) + strings.Repeat(" ", cells-filled) + "] " + line
		}
	}
	if width > 0 && len(line) >= width {
		line = line[:width-1]
	}
	return line
}

// rate is bytes a second.
func (m *Meter) rate(now sample) float64 {
	if len(m.samples) == 0 || now.bytes < m.samples[len(m.samples)-1].bytes {
		m.samples = []sample{{}}
	}
	for len(m.samples) > 1 && now.at-m.samples[1].at >= window {
		m.samples = m.samples[1:]
	}
	m.samples = append(m.samples, now)
	if oldest := m.samples[0]; now.at > oldest.at {
		return float64(now.bytes-oldest.bytes) / (now.at - oldest.at).Seconds()
	}
	return 0
}

func size(n int64) string { return humanize.IBytes(uint64(n)) }

func timeLeft(seconds float64) string {
	const hour, day = 3600, 86400
	switch s := int64(seconds + 0.999); {
	case s >= 2*day:
		return fmt.Sprintf("%d days", s/day)
	case s >= hour:
		return fmt.Sprintf("%dh%02dm", s/hour, s%hour/60)
	case s >= 60:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	default:
		return fmt.Sprintf("%ds", s)
	}
}
