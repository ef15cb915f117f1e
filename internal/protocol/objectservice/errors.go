package objectservice

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"unicode"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

var (
	errBusy = errors.New("the server is busy")
	// errResend means that the bytes of a put did not arrive whole, or were not kept.
	errResend = errors.New("the bytes must be sent again")
)

func invalid(format string, args ...any) error { return hint.Errorf(fs.ErrInvalid, format, args...) }

type kind struct {
	name   string
	err    error
	status int
}

// A refusal comes before "not-found", so that an error that is both never reads as absence.
func kinds() []kind {
	return []kind{
		{"resend", errResend, http.StatusConflict},
		{"busy", errBusy, http.StatusServiceUnavailable},
		{"locked", backend.ErrLocked, http.StatusLocked},
		{"denied", backend.ErrDenied, http.StatusForbidden},
		{"full", backend.ErrFull, http.StatusInsufficientStorage},
		{"no-bucket", backend.ErrNoBucket, http.StatusFailedDependency},
		{"archived", backend.ErrArchived, http.StatusFailedDependency},
		{"not-found", fs.ErrNotExist, http.StatusNotFound},
		{"invalid", fs.ErrInvalid, http.StatusBadRequest},
		{"unsupported", errors.ErrUnsupported, http.StatusNotImplemented},
	}
}

// wireError is an error as it crosses the connection.
type wireError struct {
	Kind    string               `json:"kind"`
	Message string               `json:"message"`
	Hint    string               `json:"hint,omitempty"`
	Failed  map[string]wireError `json:"failed,omitempty"`
}

func toWire(err error) (wireError, int) {
	w := wireError{Kind: "failed", Message: err.Error(), Hint: hint.Of(err)}
	if partial, ok := errors.AsType[*backend.DeleteError](err); ok {
		w.Failed = map[string]wireError{}
		for name, cause := range partial.Failed {
			w.Failed[name], _ = toWire(cause)
		}
	}
	for _, k := range kinds() {
		if errors.Is(err, k.err) {
			w.Kind = k.name
			return w, k.status
		}
	}
	return w, http.StatusInternalServerError
}

func (w wireError) decode() error {
	if len(w.Failed) > 0 {
		partial := &backend.DeleteError{Failed: map[string]error{}}
		for name, cause := range w.Failed {
			partial.Failed[Printable(name)] = cause.decode()
		}
		return partial
	}
	err := errors.New(Printable(w.Message))
	for _, k := range kinds() {
		if k.name == w.Kind {
			err = hint.Errorf(k.err, "%v", err)
		}
	}
	if w.Hint != "" {
		return hint.With(err, "%s", Printable(w.Hint))
	}
	return err
}

// Printable makes text from another machine safe to show on a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), 2000)])
}

// WriteError answers a request with err, so that a client sees its kind, text and hint.
func WriteError(w http.ResponseWriter, err error) {
	wire, status := toWire(err)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(wire) // a caller that has gone cannot be told
}

// ReadError is the error in a reply whose status is not 200.
func ReadError(resp *http.Response) error {
	body, err := io.ReadAll(io.LimitReader(resp.Body, 8<<20))
	if err != nil {
		return broken{err}
	}
	return parseError(body, resp.Status)
}

func parseError(text []byte, status string) error {
	var wire wireError
	if json.Unmarshal(text, &wire) != nil || wire.Kind == "" {
		return hint.Errorf(errors.ErrUnsupported, "the other end is not a Quire object service of this version: it answered %.60q", status)
	}
	return wire.decode()
}

// broken is a failure of the connection. It hides its cause from errors.Is: an EOF or a
// missing file on the way to the server says nothing about the object.
type broken struct{ cause error }

func (b broken) Error() string { return b.cause.Error() }
func (b broken) Hint() string  { return hint.Of(b.cause) }

type final struct{ error }

func (f final) Unwrap() error { return f.error }

// Final marks an error from a dialler, a RoundTripper or a Carrier as not worth retrying.
// The Client's caller receives it with its kind and hint. ErrDenied, ErrFull and
// errors.ErrUnsupported need no mark; any other error is retried.
func Final(err error) error { return final{err} }

// transportError classifies an error that did not come from the server.
func transportError(err error) error {
	if f, ok := errors.AsType[final](err); ok {
		return f
	}
	if errors.Is(err, backend.ErrDenied) || errors.Is(err, backend.ErrFull) || errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return broken{err}
}
