package filestore

import (
	"errors"
	"regexp"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
)

var remotePath = regexp.MustCompile(`^[\pL\pN_.+@][\pL\pN_.+@ -]*:[^\x00-\x1f]*$`)

// CheckRemote refuses all but rclone's NAME:path. Without a name, rclone would take the text for
// a directory on this machine, and a connection string may hold a secret.
func CheckRemote(remote string) error {
	if !remotePath.MatchString(remote) {
		return hint.With(errors.New("the vault's address is not of the form rclone:REMOTE:path"), "REMOTE is one of the names shown by: rclone listremotes")
	}
	if _, path, _ := strings.Cut(remote, ":"); strings.HasPrefix(path+"/", "~/") {
		return hint.With(errors.New(`rclone would take "~" for a directory of that name, and not for a home`), `write the whole path, or leave out "~/" to start where the remote does`)
	}
	return nil
}
