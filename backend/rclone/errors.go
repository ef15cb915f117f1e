package rclone

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// failure is what rclone said. Words are all that it gives.
type failure string

func (f failure) Error() string { return string(f) }

func failureOf(reply *http.Response) error {
	var said struct{ Error string }
	if json.NewDecoder(io.LimitReader(reply.Body, 1<<20)).Decode(&said) != nil || said.Error == "" {
		// This is its answer, with a 404, when an object is there but cannot be opened.
		return failure("the remote did not hand it over")
	}
	return failure(said.Error)
}

var (
	absence = regexp.MustCompile(`(^|: )(object not found|directory not found|is a directory not a file|is not a regular file|not a directory)$`)
	// The first that fits counts. Google reports its rate limits as a 403 about a quota.
	busy     = regexp.MustCompile(`(?i)rate.?limit|too.?many.?(requests|write)|per minute`)
	full     = regexp.MustCompile(`(?i)no space left|remaining disk space|not enough space|quota.?(exceeded|limit.?reached)|insufficient.?(space|storage)`)
	rejected = regexp.MustCompile(`(?i)(name|path|key|uri).?(is)?.?too.?long|(file|entity).?too.?large|MDB_BAD_VALSIZE`)
	denied   = regexp.MustCompile(`(?i)(permission|access).?(is)?.?denied|unauthori[sz]ed|forbidden|read-only file system|invalid_grant|authentication.?failed`)
)

func isAbsence(err error) bool {
	said, ok := errors.AsType[failure](err)
	return ok && absence.MatchString(string(said))
}

func (s *store) place(name string) string {
	if name == "" || strings.HasSuffix(s.remote, ":") || strings.HasSuffix(s.remote, "/") {
		return s.remote + name
	}
	return s.remote + "/" + name
}

// explain words an error, or nil, and gives it its kind, which is never fs.ErrNotExist.
func (s *store) explain(verb, name string, err error) error {
	said, ok := errors.AsType[failure](err)
	if !ok {
		return err
	}
	words := string(said)
	if name != "" {
		words = strings.ReplaceAll(words, name, "...")
	}
	err = fmt.Errorf("cannot %s rclone:%s: %.400s", verb, s.place(name), strings.Join(strings.Fields(words), " "))
	switch {
	case busy.MatchString(words):
	case full.MatchString(words):
		return hint.Errorf(backend.ErrFull, "%v", err)
	case verb == "write" && rejected.MatchString(words):
		return hint.Errorf(backend.ErrRejected, "%v", err)
	case denied.MatchString(words):
		return hint.Errorf(backend.ErrDenied, "%v", err)
	}
	return retry.Transient(err)
}
