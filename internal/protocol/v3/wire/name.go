package wire

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

const (
	// NameSize is the length of a name field, with its NUL and padding.
	NameSize = 255
	// MaxUserName is the longest user name that a client may choose.
	MaxUserName = 100
)

// AppendName appends a name field. The name must have passed one of the checks here.
func AppendName(b []byte, name string) []byte {
	var field [NameSize]byte
	copy(field[:NameSize-1], name)
	return append(b, field[:]...)
}

// ParseName reads a name field. What follows the NUL is ignored, since C++ clients
// tend to leave it uninitialised.
func ParseName(field []byte) (string, error) {
	name, _, terminated := bytes.Cut(field, []byte{0})
	if len(field) != NameSize || !terminated {
		return "", errors.New("a name is not 255 bytes with a NUL among them")
	}
	if err := checkName("the name", string(name), NameSize-1); err != nil {
		return "", err
	}
	return string(name), nil
}

// CheckUserName says why a client cannot register under name.
func CheckUserName(name string) error {
	return checkName("the user name", name, MaxUserName)
}

// CheckFileName says why a file cannot be sent under name.
func CheckFileName(name string) error {
	if err := checkName("the file name", name, NameSize-1); err != nil {
		return err
	}
	if name == "." || strings.Contains(name, "..") || strings.ContainsAny(name, `/\`) {
		return fmt.Errorf("the file name %q holds \"..\" or a path", name)
	}
	return nil
}

func checkName(what, name string, longest int) error {
	switch {
	case name == "":
		return fmt.Errorf("%s is empty", what)
	case strings.ContainsFunc(name, func(r rune) bool { return r < ' ' || r > '~' }):
		return fmt.Errorf("%s %.100q is not printable ASCII, which protocol v3 requires", what, name)
	case len(name) > longest:
		return fmt.Errorf("%s has %d characters, and the limit is %d", what, len(name), longest)
	}
	return nil
}

// CheckVaultName says why a vault on a v3 server cannot have name.
func CheckVaultName(name string) error {
	odd := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._-", r)
	}
	if name == "" || len(name) > 100 || name[0] == '.' || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("the vault name %.100q is not 1 to 100 letters, digits, '_', '-' and '.', with no '.' first", name)
	}
	return nil
}
