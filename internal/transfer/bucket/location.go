// Package bucket holds what the S3 and B2 backends have in common: addresses, metadata,
// ranged downloads and the safe order in which to remove versions.
package bucket

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// maxPrefix leaves room for a slash and the longest name within B2's 1000 bytes.
const maxPrefix = 1000 - 1 - contract.MaxName

// ParseURL splits scheme://bucket/prefix?key=value, allowing only the given keys.
// Its errors never repeat a value, which might be a secret in the wrong place.
func ParseURL(u *url.URL, scheme string, keys ...string) (name, prefix string, query url.Values, err error) {
	query, err = url.ParseQuery(u.RawQuery)
	switch {
	case u.User != nil:
		err = errors.New("credentials belong in the environment, not in the vault's address")
	case err != nil, u.Scheme != scheme, u.Host == "", u.Port() != "", u.Fragment != "":
		err = hint.With(fmt.Errorf("the vault's address is not of the form %s://bucket/prefix", scheme),
			"a server of your own goes at the end: %s://bucket/prefix?endpoint=https://host:port", scheme)
	}
	if err != nil {
		return "", "", nil, err
	}
	for _, key := range slices.Sorted(maps.Keys(query)) {
		if !slices.Contains(keys, key) {
			return "", "", nil, fmt.Errorf("%s:// has no option %.20q; it has %s", scheme, key, strings.Join(keys, ", "))
		}
		if len(query[key]) > 1 {
			return "", "", nil, fmt.Errorf("the vault's address gives %s twice", key)
		}
	}
	return u.Host, strings.Trim(u.Path, "/"), query, nil
}

// Endpoint checks a server's address and completes it: one with no scheme gets https.
func Endpoint(address string) (string, error) {
	if address == "" {
		return "", nil
	}
	if !strings.Contains(address, "://") {
		address = "https://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(address, "?#") {
		return "", errors.New("the endpoint is not of the form https://host:port; options after it start with &")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,254}$`)

// Prefix is the part of a bucket that a vault has. It is empty or ends in a slash.
type Prefix string

// NewPrefix checks a bucket's name and a vault's place in it.
func NewPrefix(bucket, prefix string) (Prefix, error) {
	if !bucketName.MatchString(bucket) {
		return "", fmt.Errorf("%.70q is not a bucket's name", bucket)
	}
	if prefix = strings.Trim(prefix, "/"); prefix == "" {
		return "", nil
	}
	if len(prefix) > maxPrefix {
		return "", fmt.Errorf("the vault's prefix has %d bytes; the limit is %d", len(prefix), maxPrefix)
	}
	for element := range strings.SplitSeq(prefix, "/") {
		if element == "" || element == "." || element == ".." || !utf8.ValidString(element) ||
			strings.ContainsFunc(element, func(r rune) bool { return r == '\\' || unicode.IsControl(r) }) {
			return "", fmt.Errorf(`the vault's prefix %q may not hold "//", ".", "..", a backslash or a control character`, prefix)
		}
	}
	return Prefix(prefix + "/"), nil
}

// Key returns the key of an object, if its name is valid.
func (p Prefix) Key(name string) (string, error) { return string(p) + name, contract.CheckName(name) }

// Name returns the name of the object with the given key, if it starts with prefix.
// The empty object by which a web console marks the vault's folder has none.
func (p Prefix) Name(key, prefix string) (string, bool) {
	name, ok := strings.CutPrefix(key, string(p))
	return name, ok && name != "" && strings.HasPrefix(name, prefix)
}
