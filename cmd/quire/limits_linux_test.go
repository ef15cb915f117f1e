//go:build !race

package main

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
)

func TestInputPastALimitIsRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	for _, c := range []struct{ command, want string }{
		{`"$Q" init vault && mkdir src && truncate -s 5G huge`, "Created"},
		{`! "$Q" backup vault --files-from huge`, "limit of 256 MiB"},
		{`! head -c 300M huge | "$Q" backup vault --null --files-from -`, "limit of 256 MiB"},
		{`truncate -s 255M zeros && ! "$Q" backup vault --files-from zeros`, "NUL byte"},
		{`! "$Q" backup vault --null --files-from zeros`, "lists no path"},
		{`yes 1.txt | head -c 200M > many && ! "$Q" backup src vault --files-from many`, "limit of 2,000,000 paths"},
		{`! "$Q" backup src vault --exclude-file huge`, "limit of 1.0 MiB"},
		{`ln huge src/.quireignore && ! "$Q" backup src vault; rm src/.quireignore`, "at most 1 MiB"},
		{`! "$Q" run --config huge`, "limit of 1.0 MiB"},
		{`! "$Q" ls vault --passphrase-file huge`, "limit of 64 KiB"},
		{`! "$Q" ls vault --passphrase-command 'cat huge'`, "limit of 64 KiB"},
		{`! "$Q" passwd vault --new-passphrase-file huge`, "limit of 64 KiB"},
		{`! "$Q" key import vault huge`, "limit of 2.0 MiB"},
		{`! "$Q" ls 's3://bucket/x?endpoint=https://127.0.0.1:1' --ca-file huge`, "limit of"},
		{`ln huge transfer.info && ! "$Q" v3 send`, "limit of"},
		{`rm -r vault/.quire/keys && ln -f huge vault/.MASTER_KEY && ! "$Q" ls vault`, "limit"},
	} {
		// The cap is on data, since Go reserves more addresses than it ever uses.
		shell := exec.CommandContext(t.Context(), "sh", "-c", "ulimit -d 1000000; "+c.command)
		shell.Dir, shell.Env = home, binary.Env(home, "Q="+binary.Path(t), "QUIRE_PASSPHRASE=a long enough one", "AWS_ACCESS_KEY_ID=a", "AWS_SECRET_ACCESS_KEY=b")
		if out, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(out), c.want) {
			t.Errorf("%s: %v: %.300s", c.command, err, out)
		}
	}
}
