package location

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/transfer/filestore"
)

// fromRclone keeps what follows "rclone:" as it is, since it is rclone's to read.
func fromRclone(remote string) (Location, error) {
	if rest, ok := strings.CutPrefix(remote, "//"); ok {
		if !strings.Contains(rest, ":") {
			rest = strings.Replace(rest+"/", "/", ":", 1)
		}
		if meant, err := fromRclone(rest); err == nil {
			return Location{}, hint.With(errors.New(`an rclone vault's address has no "//"`), "write %s", shell.Quote(meant.String()))
		}
	}
	if short := strings.TrimRight(remote, "/"); !strings.HasSuffix(short, ":") {
		remote = short
	}
	if err := filestore.CheckRemote(remote); err != nil {
		return Location{}, err
	}
	return Location{URL: &url.URL{Scheme: "rclone", Opaque: remote}}, nil
}

// sshPlace is user@host:path as scp has it, or the end of a URL.
var sshPlace = regexp.MustCompile(`^(?://)?(?:([^@:/]+)@)?([\w.-]+|\[[[:xdigit:]:.]+\])(?:(:\d+)?(/[^@]*)|:([^@]*))$`)

// respellSFTP translates what scp, restic and borg take.
func respellSFTP(text string) string {
	m := sshPlace.FindStringSubmatch(text)
	if m == nil {
		return "sftp://USER@HOST:PORT/PATH"
	}
	u := url.URL{Scheme: "sftp", Host: m[2] + m[3], Path: m[4] + m[5]}
	if m[1] != "" {
		u.User = url.User(m[1])
	}
	if !strings.HasPrefix(u.Path, "/") {
		u.Path = "/~/" + strings.TrimPrefix(u.Path, "~/")
	}
	// A shell leaves these alone in the middle of a word.
	if plain := strings.NewReplacer("~", "", "%", "").Replace(u.String()); shell.Quote(plain) == plain {
		return u.String()
	}
	return shell.Quote(u.String())
}
