package syscalls

import "errors"

// ErrPlaceholder is a file that is not opened, because that would download it.
var ErrPlaceholder = errors.New("is kept in the cloud, and not on this disk")
