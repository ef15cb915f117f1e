// Package human reads sizes, rates, shares, dates and ages as people type them, and writes counts for them.
package human

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/internal/base/hint"
)

// Size is a number of bytes.
type Size int64

// UnmarshalText reads 500MiB, 2 GB or a plain count. K, M and G alone are powers of 1024,
// as they are to du and find.
func (s *Size) UnmarshalText(text []byte) error {
	n, ok := parseBytes(string(text))
	if !ok {
		return hint.With(fmt.Errorf("%q is not a size", text), "write it as 500MiB or 1.5GB")
	}
	*s = Size(n)
	return nil
}

// Rate is bytes a second. Zero is no limit.
type Rate int64

var (
	inBits    = regexp.MustCompile(`^(.*?)(?:(?i:bits?)(?:/s)?|bps)$`)
	perSecond = regexp.MustCompile(`(?i)(?:/s|/sec|ps)$`)
	// unclearRate has no unit, which is KiB/s to other tools, or one that may mean bits.
	unclearRate = regexp.MustCompile(`^[\d.]+$|[KMG]b$`)
)

// UnmarshalText reads 5MiB/s, 500k or 20Mbit/s.
func (r *Rate) UnmarshalText(text []byte) error {
	amount, divisor := strings.TrimSpace(string(text)), int64(1)
	if m := inBits.FindStringSubmatch(amount); m != nil {
		amount, divisor = m[1]+"B", 8
	}
	amount = perSecond.ReplaceAllString(amount, "")
	n, ok := parseBytes(amount)
	if !ok || n > 0 && (n < divisor || unclearRate.MatchString(amount)) {
		return hint.With(fmt.Errorf("%q is not a rate with a clear unit", text), "write it as 5MiB/s, 500KiB/s or 20Mbit/s")
	}
	*r = Rate(n / divisor)
	return nil
}

func parseBytes(text string) (int64, bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	// The library drops commas, which would make 1,5 GB ten times too much.
	if text == "" || strings.Contains(text, ",") {
		return 0, false
	}
	if strings.ContainsAny(text[len(text)-1:], "kmgt") {
		text += "ib"
	}
	n, err := humanize.ParseBytes(text)
	return int64(n), err == nil && n <= math.MaxInt64
}

// Percent is a share from 0 to 100.
type Percent float64

// UnmarshalText reads 5% or 0.5%. It wants the sign, without which 0.5 could be a half.
func (p *Percent) UnmarshalText(text []byte) error {
	digits, signed := strings.CutSuffix(strings.TrimSpace(string(text)), "%")
	n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if inRange := n >= 0 && n <= 100; err != nil || !signed || !inRange {
		return hint.With(fmt.Errorf("%q is not a share from 0%% to 100%%", text), "write it with the sign, as in 5%%")
	}
	*p = Percent(n)
	return nil
}
