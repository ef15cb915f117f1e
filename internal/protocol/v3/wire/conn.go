package wire

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

// The protocol's time-outs.
const (
	ConnectTimeout = 30 * time.Second
	StallTimeout   = 60 * time.Second
)

// Guard returns conn with reads and writes that fail after StallTimeout without progress.
func Guard(conn net.Conn) net.Conn { return guarded{conn} }

type guarded struct{ net.Conn }

func (g guarded) Read(p []byte) (int, error) {
	// Only a closed connection refuses a deadline, and the read reports that better.
	_ = g.SetReadDeadline(time.Now().Add(StallTimeout))
	n, err := g.Conn.Read(p)
	return n, explainStall(err)
}

func (g guarded) Write(p []byte) (int, error) {
	for done := 0; ; {
		_ = g.SetWriteDeadline(time.Now().Add(StallTimeout))
		n, err := g.Conn.Write(p[done:])
		done += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, explainStall(err)
		}
	}
}

func explainStall(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("no progress for %.0f s: %w", StallTimeout.Seconds(), err)
	}
	return err
}
