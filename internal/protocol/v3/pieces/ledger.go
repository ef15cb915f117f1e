package pieces

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
)

// ledger lists the objects that a server has confirmed, since the server cannot be asked.
// It is a text file that only grows, with a line for each: version, size, digest, name.
// A line that is lost or damaged costs only sending that object again.
type ledger struct {
	mu      sync.Mutex
	file    *os.File
	sent    map[string]entry
	version int64
}

type entry struct {
	version, size int64
	// digest is the SHA-256 in hex, or "-" for an object that was sent in parts.
	digest string
}

func openLedger(path string) (*ledger, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	l := &ledger{file: file, sent: map[string]entry{}}
	if err := l.load(); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("cannot read the record of what was sent: %w", err)
	}
	return l, nil
}

func (l *ledger) load() error {
	for lines := bufio.NewReader(l.file); ; {
		line, err := lines.ReadString('\n')
		if errors.Is(err, io.EOF) {
			if line == "" {
				return nil
			}
			// A torn line may end in the middle of a name. Extra words make it invalid.
			_, err = l.file.WriteString(" - - - - torn\n")
			return err
		}
		if err != nil {
			return err
		}
		fields := strings.Fields(line)
		if len(fields) != 4 {
			continue
		}
		version, versionErr := strconv.ParseInt(fields[0], 10, 64)
		size, sizeErr := strconv.ParseInt(fields[1], 10, 64)
		if versionErr == nil && sizeErr == nil {
			l.sent[fields[3]] = entry{version, size, fields[2]}
			l.version = max(l.version, version)
		}
	}
}

// nextVersion is the time, so that order survives a lost ledger, unless the clock has gone back.
func (l *ledger) nextVersion() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.version = max(l.version+1, time.Now().UnixMicro())
	return l.version
}

func (l *ledger) digest(name string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sent[name].digest
}

func (l *ledger) add(name string, e entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, err := fmt.Fprintf(l.file, "%d %d %s %s\n", e.version, e.size, e.digest, name); err != nil {
		return fmt.Errorf("cannot record that %s was sent: %w", name, err)
	}
	l.sent[name] = e
	return nil
}

func (l *ledger) list(prefix string) []backend.Object {
	l.mu.Lock()
	defer l.mu.Unlock()
	var found []backend.Object
	for name, e := range l.sent {
		if strings.HasPrefix(name, prefix) {
			found = append(found, backend.Object{Name: name, Size: e.size, Modified: time.UnixMicro(e.version)})
		}
	}
	return found
}
