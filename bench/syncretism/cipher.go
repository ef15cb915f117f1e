//go:build unix

package main

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Nothing outside the protocol may import Agelas, so its own benchmark does the timing.
const agelas = "github.com/quire-backup/quire/internal/protocol/syncretism/internal/agelas"

func (b *bench) cipher(ctx context.Context, length time.Duration) error {
	out, err := exec.CommandContext(ctx, "go", "test", "-run", "^$", "-bench", "AgainstSHA3", "-benchtime", length.String(), agelas).CombinedOutput()
	if err != nil {
		return fmt.Errorf("the cipher's benchmark: %w\n%s", err, out)
	}
	words := strings.Fields(string(out))
	var figures [3]float64
	for i, unit := range [...]string{"SHA3-MiB/s", "encipher/SHA3", "decipher/SHA3"} {
		at := slices.Index(words, unit)
		if at < 1 {
			return fmt.Errorf("the cipher's benchmark did not report %s:\n%s", unit, out)
		}
		if figures[i], err = strconv.ParseFloat(words[at-1], 64); err != nil {
			return err
		}
	}
	sha3, encipher, decipher := figures[0], figures[1], figures[2]
	b.Row("Agelas's speed over SHA3-256's",
		fmt.Sprintf("%.2f enciphering, %.2f deciphering (SHA3-256: %.0f MiB/s)", encipher, decipher, sha3),
		"at least 0.5", min(encipher, decipher) >= 0.5)
	return nil
}
