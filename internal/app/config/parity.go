package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Parity is how much of it a vault should have. The zero value leaves the vault as it is.
type Parity struct {
	Percent int
	Given   bool
}

// UnmarshalText reads a whole percentage, with or without its sign, or a way to say none.
func (p *Parity) UnmarshalText(text []byte) error {
	digits := strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(string(text)), "%"))
	if isOff(digits) {
		*p = Parity{Given: true}
		return nil
	}
	percent, err := strconv.Atoi(digits)
	if err != nil || percent < parity.Least || percent > parity.Most {
		return hint.With(fmt.Errorf("%q is not a whole percentage from %d%% to %d%%", text, parity.Least, parity.Most), "10%% suits most vaults, and 0 turns parity off")
	}
	*p = Parity{percent, true}
	return nil
}

func isOff(text string) bool {
	return slices.Contains([]string{"off", "0", "false", "never", "none", "no"}, strings.ToLower(strings.TrimSpace(text)))
}
