//go:build mounts

package main

import (
	"os/exec"
	"testing"

	"github.com/quire-backup/quire/internal/dev/binary"
)

// asRoot runs a script in an empty home, with mounts of its own, and fails at its first command that does.
func asRoot(t *testing.T, script string) {
	for _, layout := range []string{"files", "packs"} {
		home := t.TempDir()
		shell := exec.CommandContext(t.Context(), "unshare", "--mount", "sh", "-exc", `
			exits() { want=$1; shift; got=0; "$@" 2>said || got=$?; cat said; [ $got = $want ]; }
			"$Q" init vault --layout `+layout+"\n"+script)
		shell.Dir, shell.Env = home, binary.Env(home, "Q="+binary.Path(t), "QUIRE_PASSPHRASE=a long enough one")
		if out, err := shell.CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", layout, err, out)
		}
	}
}

func TestAsRootADiskIsUnmountedRemountedAndReplaced(t *testing.T) {
	asRoot(t, `
		mkdir -p srv/photos disk spare && echo x > srv/doc && echo y > disk/a.jpg
		mount -t tmpfs none srv/photos && cp -a disk/. srv/photos && "$Q" backup srv vault
		umount srv/photos && rm -r .cache
		exits 3 "$Q" backup srv vault && grep -q 'srv/photos: the file system .* is gone' said || exit 1
		"$Q" cat vault srv/photos/a.jpg
		mount -t tmpfs none spare && mount -t tmpfs none srv/photos && echo z > srv/photos/other
		exits 3 "$Q" backup srv vault && grep -q 'another file system' said || exit 1
		cp -a disk/. srv/photos && "$Q" backup srv vault
		umount srv/photos && mount --bind disk srv/photos && "$Q" backup srv vault
		umount srv/photos
		exits 3 "$Q" backup srv vault
		"$Q" backup srv vault --allow-empty
		"$Q" backup srv vault`)
}

func TestAsRootWithoutTheRightToChangeOwners(t *testing.T) {
	asRoot(t, `
		mkdir stuff && echo a > stuff/a && echo b > stuff/b && chown -R 1234:1234 stuff && chmod 4755 stuff/a
		"$Q" backup stuff vault
		exits 0 setpriv --bounding-set=-chown --inh-caps=-chown "$Q" restore vault --to out > result
		grep -q '^restored 2 files (4 B)$' result
		[ "$(grep -c warning said)" = 1 ]
		grep -q 'owners of 3 paths could not be set' said
		exits 0 "$Q" restore vault --to mine --no-owner
		[ ! -s said ]
		[ "$(stat -c '%u %a' out/stuff/a mine/stuff/a | sort -u)" = '0 755' ]`)
}
