// Package hint attaches advice to an error: what the person can do about it.
package hint

import (
	"errors"
	"fmt"
)

type hinted struct {
	error
	advice string
}

func (h hinted) Unwrap() error { return h.error }
func (h hinted) Hint() string  { return h.advice }

// With returns err with advice. The error's own text does not change.
func With(err error, format string, args ...any) error {
	return hinted{err, fmt.Sprintf(format, args...)}
}

// Of returns the outermost advice in err, or "".
func Of(err error) string {
	var h interface{ Hint() string }
	if errors.As(err, &h) {
		return h.Hint()
	}
	return ""
}

type reworded struct {
	kind, text error
}

func (r reworded) Error() string   { return r.text.Error() }
func (r reworded) Unwrap() []error { return []error{r.kind, r.text} }

// Errorf returns an error that is kind to errors.Is but reads only as the given sentence.
func Errorf(kind error, format string, args ...any) error {
	return reworded{kind, fmt.Errorf(format, args...)}
}

// ErrUsage is a request that is wrong as it was typed.
var ErrUsage = errors.New("wrong usage")
