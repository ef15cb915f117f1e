//go:build large

package peer_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

const renewed = "another long passphrase"

func TestEveryCommand(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, layout string) {
		n, source := network(t, false), photos(t, 1<<20)
		m, vault, second := n.Client, n.Host.URL, n.Vault("second")
		fails(t, m, "10", "no vault", "ls", vault)
		run(t, m, "init", vault, "--layout", layout)
		run(t, m, "backup", source, vault)
		check(t, testtree.Write(source, "cat.txt: purr!"))
		prints(t, m, "cat.txt", "status", source, vault)
		config := filepath.Join(t.TempDir(), "config.toml")
		check(t, os.WriteFile(config, fmt.Appendf(nil, "[vaults.v]\nlocation = %q\n[jobs.j]\nsources = [%q]\nvaults = ['v']\n", vault, source), 0o600))
		run(t, m, "run", "j", "--config", config)
		prints(t, m, "cat.txt", "ls", vault, "photos")
		prints(t, m, "meow", "cat", vault, "photos/cat.txt", "--at", "latest~1")
		prints(t, m, "photos/cat.txt", "find", vault, "cat.*")
		prints(t, m, "photos", "du", vault)
		prints(t, m, "photos", "log", vault)
		prints(t, m, "cat.txt", "diff", vault, "photos")
		prints(t, m, "purr!", "restore", vault, "photos", "--tar")
		run(t, m, "forget", vault, "--keep-last", "1")
		run(t, m, "prune", vault)
		run(t, m, "copy", vault, second)

		check(t, os.Truncate(largestFile(onDisk(n, m)), 100))
		fails(t, m, "4", "damaged", "verify", vault)
		run(t, m, "repair", vault, "--from", second)
		run(t, m, "recover", vault)
		run(t, m, "verify", vault, "--data")

		exported := filepath.Join(t.TempDir(), "key")
		check(t, os.WriteFile(exported, []byte(run(t, m, "key", "export", vault)), 0o600))
		check(t, os.Remove(filepath.Join(onDisk(n, m), ".MASTER_KEY")))
		run(t, m, "key", "import", vault, exported)
		run(t, with(m, "QUIRE_NEW_PASSPHRASE=the partner's passphrase"), "key", "add", vault, "partner")
		prints(t, m, "partner", "key", "list", vault)
		run(t, m, "key", "remove", vault, "partner")
		run(t, with(m, "QUIRE_NEW_PASSPHRASE="+renewed), "passwd", vault)
		fails(t, m, "12", "passphrase", "ls", vault)
		m = with(m, "QUIRE_PASSPHRASE="+renewed)
		run(t, m, "rekey", vault)

		before := m.ID
		run(t, m, "peer", "id", "--rotate")
		fails(t, m, "1", "does not trust this machine", "ls", vault)
		check(t, m.Meet(t.Context(), n.HostMachine))
		fails(t, m, "10", "quire peer grant", "backup", source, vault)
		run(t, n.HostMachine, "peer", "grant", before, m.ID)
		restores(t, m, vault, source)
	})
}

func TestAnAppendOnlyHostKeepsTheKeyFile(t *testing.T) {
	t.Parallel()
	n, source := network(t, false), photos(t, 1000)
	check(t, n.RestartHost(t.Context(), "--append-only"))
	run(t, n.Client, "backup", source, n.Host.URL)
	fails(t, with(n.Client, "QUIRE_NEW_PASSPHRASE="+renewed), "1", "append-only", "passwd", n.Host.URL)
	restores(t, n.Client, n.Host.URL, source)
}

func TestAFullQuotaCanBePruned(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, layout string) {
		n, source := network(t, false), photos(t, 0)
		m, vault := n.Client, n.Host.URL
		run(t, m, "backup", source, vault, "--layout", layout)
		check(t, os.WriteFile(filepath.Join(source, "film"), conformance.Bytes(1, 2<<20), 0o600))
		run(t, m, "backup", source, vault)
		check(t, os.Remove(filepath.Join(source, "film")))
		run(t, m, "backup", source, vault)
		var used int64
		for _, node := range must(testtree.Snapshot(n.Storage)) {
			if node.Mode.IsRegular() {
				used += max(node.Size, 4096)
			}
		}
		check(t, n.RestartHost(t.Context(), "--quota", fmt.Sprint(used, "B")))
		check(t, testtree.Write(source, "cat.txt: purr!"))
		fails(t, m, "1", "quota", "backup", source, vault)
		run(t, m, "forget", vault, "--keep-last", "1", "--prune")
		run(t, m, "backup", source, vault)
		restores(t, m, vault, source)
	})
}

func largestFile(dir string) (path string) {
	var most int64
	for name, node := range must(testtree.Snapshot(dir)) {
		if node.Mode.IsRegular() && node.Size > most {
			path, most = filepath.Join(dir, name), node.Size
		}
	}
	return path
}
