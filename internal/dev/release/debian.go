package main

import (
	"crypto/md5"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const control = `Package: quire
Version: %s
Architecture: %s
Maintainer: The Quire authors
Installed-Size: %d
Recommends: ca-certificates
Suggests: fuse3
Section: utils
Priority: optional
Homepage: https://github.com/quire-backup/quire
Description: encrypted backups to a disk, a bucket or a friend
 Quire keeps the history of your folders in a vault that learns nothing of
 their contents or names: a directory, S3, Backblaze B2 or a peer's disk.
`

// debian writes the package itself, so that a release can be made on any system.
func (r release) debian(goarch string, executable, notices []byte) ([]byte, error) {
	manual, errManual := gzipped(r.documents["quire.1"])
	members := []member{
		{"./usr/bin/quire", executable, 0o755},
		{"./usr/share/man/man1/quire.1.gz", manual, 0o644},
		{"./usr/share/doc/quire/THIRD_PARTY", notices, 0o644},
	}
	places := map[string]string{
		"LICENSE":                "doc/quire/copyright",
		"completions/quire.bash": "bash-completion/completions/quire",
		"completions/_quire":     "zsh/vendor-completions/_quire",
		"completions/quire.fish": "fish/vendor_completions.d/quire.fish",
	}
	for _, document := range slices.Sorted(maps.Keys(r.documents)) {
		place, special := places[document]
		if !special {
			place = "doc/quire/" + document
		}
		if document != "quire.1" {
			members = append(members, member{"./usr/share/" + place, r.documents[document], 0o644})
		}
	}
	var sums []byte
	kibibytes := 0
	for _, m := range members {
		sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(m.data), m.path[len("./"):])
		kibibytes += len(m.data)/1024 + 1
	}
	// To dpkg, 1.0.0~rc.1 comes before 1.0.0, and 1.0.0-rc.1 after it.
	fields := fmt.Appendf(nil, control, strings.Replace(r.version, "-", "~", 1), goarch, kibibytes)
	controlTar, errControl := tarred([]member{{"./control", fields, 0o644}, {"./md5sums", sums, 0o644}}, r.date)
	dataTar, errData := tarred(members, r.date)

	deb := []byte("!<arch>\n")
	for _, m := range []member{{"debian-binary", []byte("2.0\n"), 0o644}, {"control.tar.gz", controlTar, 0o644}, {"data.tar.gz", dataTar, 0o644}} {
		deb = fmt.Appendf(deb, "%-16s%-12d%-6d%-6d%-8o%-10d`\n%s", m.path, r.date.Unix(), 0, 0, uint32(m.mode), len(m.data), m.data)
		if len(deb)%2 != 0 {
			deb = append(deb, '\n')
		}
	}
	return deb, errors.Join(errManual, errControl, errData)
}
