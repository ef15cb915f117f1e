//go:build unix

package cksum_test

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/protocol/v3/v3test"
)

func TestAgreesWithTheSystem(t *testing.T) {
	for _, size := range []int{0, 9, 255, 256, 4097, 65535, 65536, 1<<24 + 3} {
		data := v3test.Bytes(size)
		command := exec.Command("cksum")
		command.Stdin = bytes.NewReader(data)
		want, err := command.Output()
		v3test.Must(t, err)
		if got := fmt.Sprint(sumInSteps(data, 100_003), size); got != strings.TrimSpace(string(want)) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
