package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
)

// The scripts run with a key derivation that costs nothing, which must not reach a user.
func TestTheRealProgramMakesCostlyKeys(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	vault, env := filepath.Join(home, "vault"), binary.Env(home, "QUIRE_PASSPHRASE=secret")
	if out, err := binary.Command(t, env, "init", vault).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	key, err := os.ReadFile(filepath.Join(vault, ".MASTER_KEY"))
	if err != nil || !strings.Contains(string(key), `"memoryKiB": 65536,`) {
		t.Errorf("the key file is %s, %v", key, err)
	}
}
