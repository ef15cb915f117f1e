package config

import (
	"fmt"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
)

// Settle is how long a watched source must be still, or 0 for the default.
type Settle time.Duration

const leastSettle, mostSettle = 100 * time.Millisecond, 24 * time.Hour

// UnmarshalText reads a span, in which m can only mean minutes.
func (s *Settle) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(strings.ToLower(strings.TrimSpace(string(text))))
	if err != nil {
		span, err := human.ParseSpan(string(text))
		if err != nil {
			return hint.With(fmt.Errorf("%q is not a length of time", text), "write it as 30s, 5m or 1h")
		}
		d = span.Duration()
	}
	if *s = Settle(d); d < leastSettle || d > mostSettle {
		return fmt.Errorf("%q is not between %v and a day", text, leastSettle)
	}
	return nil
}
