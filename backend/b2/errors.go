package b2

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/httpclient"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

var (
	errExpired = errors.New("the token has expired")
	// errRejected is a 400, which is all that B2 says of a large file that is finished or cancelled.
	errRejected = errors.New("bad request")
)

// explain words an error of blazer's, or nil, and gives it its kind.
func (s *store) explain(verb, name string, x *exchange, err error) error {
	if err == nil {
		return nil
	}
	if x.err != nil {
		return x.err
	}
	status, code, message := base.MsgCode(err)
	if status == 0 {
		return retry.Transient(fmt.Errorf("%s: the reply is not B2's: %s", s.cannot(verb, name), err.Error()))
	}
	text := fmt.Sprintf("%s: %.300s (%.60s)", s.cannot(verb, name), cmp.Or(message, http.StatusText(status)), cmp.Or(code, fmt.Sprint(status)))
	as := func(kind error) error { return hint.Errorf(kind, "%s", text) }
	lower := strings.ToLower(message)
	switch {
	case code == "expired_auth_token", code == "bad_auth_token" && verb != "open":
		// B2's message may quote the token.
		return retry.Transient(hint.Errorf(errExpired, "%s: B2 keeps refusing its own tokens (%s)", s.cannot(verb, name), code))
	case code == "auth_token_limit", strings.HasPrefix(lower, "more than one upload using auth token"):
		return retry.Transient(fmt.Errorf("%s: the upload address is in use", s.cannot(verb, name)))
	case strings.HasSuffix(code, "cap_exceeded"):
		return hint.With(as(backend.ErrFull), "raise the limit under Caps & Alerts in the Backblaze account")
	case verb == "delete" && (code == "access_denied" || strings.HasPrefix(code, "file_lock_")):
		// A key without the capability gets "unauthorized".
		return as(backend.ErrLocked)
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		return as(backend.ErrDenied)
	case code == "bad_bucket_id", code == "invalid_bucket_id", status == http.StatusNotFound && strings.HasPrefix(lower, "bucket"):
		return s.noBucket()
	case verb == "read" && code == "not_found", verb != "write" && (code == "file_not_present" || code == "no_such_file"):
		return as(fs.ErrNotExist)
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		return retry.After(errors.New(text), cmp.Or(httpclient.RetryAfter(x.header), s.busyPause))
	case httpclient.Busy(status), strings.Contains(lower, "did not match data received"):
		return retry.After(errors.New(text), httpclient.RetryAfter(x.header))
	case status == http.StatusBadRequest:
		return as(errRejected)
	}
	return errors.New(text)
}
