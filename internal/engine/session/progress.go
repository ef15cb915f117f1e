package sync

import (
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/internal/engine/backup"
)

const progressEvery = 100 * time.Millisecond

// meter is a job's running counts.
type meter struct {
	capture.Counters
	totalFiles, totalBytes atomic.Int64
}

func (m *meter) read() Progress {
	return Progress{Files: m.Files.Load(), TotalFiles: m.totalFiles.Load(), Bytes: m.Bytes.Load(), TotalBytes: m.totalBytes.Load()}
}

// watch reports a new meter's counts until stop is called, and once more then.
func (s *settings) watch() (m *meter, stop func()) {
	m = new(meter)
	if s.Progress == nil {
		return m, func() {}
	}
	report := func() { s.tell(func() { s.Progress(m.read()) }) }
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(progressEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				report()
			case <-stopping:
				report()
				return
			}
		}
	}()
	return m, func() {
		close(stopping)
		<-stopped
	}
}
