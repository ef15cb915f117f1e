package backend

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// A backend wraps one of these, where one fits, in a sentence that names the cause.
var (
	// ErrDenied is a refusal: wrong credentials, a missing permission, an append-only host.
	ErrDenied = errors.New("access denied")
	// ErrLocked is a refusal to delete an object that is under retention or legal hold.
	ErrLocked = errors.New("object is locked")
	// ErrFull is a full disk, a full quota or a reached cap.
	ErrFull = errors.New("storage is full")
	// ErrRejected is one object that a working store will not take, for its name, size or contents.
	ErrRejected = errors.New("the store will not take this object")
	// ErrNoBucket is a bucket that does not exist.
	ErrNoBucket = errors.New("no such bucket")
	// ErrArchived is an object that must be retrieved from an archive before it can be read.
	ErrArchived = errors.New("object is archived")
)

// DeleteError lists the objects that a store would not remove. The others are gone.
type DeleteError struct {
	Failed map[string]error
}

// Error names the first object and counts the others.
func (e *DeleteError) Error() string {
	names := slices.Sorted(maps.Keys(e.Failed))
	switch len(names) {
	case 0:
		return "could not delete"
	case 1:
		return fmt.Sprintf("could not delete %s: %v", names[0], e.Failed[names[0]])
	}
	return fmt.Sprintf("could not delete %s and %d more: %v", names[0], len(names)-1, e.Failed[names[0]])
}

// Unwrap returns each object's cause.
func (e *DeleteError) Unwrap() []error {
	return slices.Collect(maps.Values(e.Failed))
}
