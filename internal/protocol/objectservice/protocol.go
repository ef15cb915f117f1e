// Package objectservice serves a backend.Backend over HTTP, and is the client of that service.
// It knows nothing of who is calling: the connection must already be authenticated.
//
// Version 1 of the protocol has these requests, all of which may be repeated:
//
//	GET    /v1/object     name, offset, length      bytes, then the result trailer
//	PUT    /v1/object     name, options, BYTES
//	PUT    /v1/slice      spool, size, offset       a piece of a later request's BYTES
//	POST   /v1/upload     id, name, size, options   the part size
//	PUT    /v1/part       id, part, BYTES
//	POST   /v1/commit     id, name, sha256          sha256 is over the parts' digests
//	DELETE /v1/upload     id
//	GET    /v1/list       prefix                    rows, then the result trailer
//	GET    /v1/leftovers  prefix                    likewise
//	POST   /v1/sweep      prefix; rows to remove
//	POST   /v1/delete     one name a line
//	POST   /v1/flush
//	POST   /v1/secure     name, size, part_size, sha256
//
// BYTES is size and sha256, and one of: the body, a spool, or a carrier's ticket.
//
// Each reply to a write names the server's epoch, which changes when it restarts or fails
// to flush. A flush covers only its own epoch; "secure" checks an object from an earlier
// one and writes it again, durably.
package objectservice

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

const (
	epochHeader   = "Quire-Epoch"
	resultTrailer = "Quire-Result"
	resultOK      = "ok"

	maxBytes  = 64 << 20 // of a put or a part
	maxParts  = 1 << 20
	batchRows = 1000 // in one delete or sweep
	maxRow    = 16 << 10
)

type digest [sha256.Size]byte

func (d digest) String() string { return hex.EncodeToString(d[:]) }

// digestOfParts identifies an object that came in parts, which may arrive in any order.
func digestOfParts(parts map[int]digest) (sum digest) {
	h := sha256.New()
	for n := range len(parts) {
		d := parts[n]
		h.Write(d[:])
	}
	h.Sum(sum[:0])
	return sum
}

// Rows are escaped because a listing includes names that Quire did not write.
func formatRow(l backend.Leftover) string {
	return fmt.Sprintf("%d %d %d %t %s\n", l.Size, l.Modified.Unix(), l.Modified.Nanosecond(), l.Unfinished, url.QueryEscape(l.Name))
}

func parseRow(line string) (backend.Leftover, error) {
	if f := strings.Split(line, " "); len(f) == 5 {
		size, err1 := strconv.ParseUint(f[0], 10, 63)
		sec, err2 := strconv.ParseInt(f[1], 10, 64)
		nsec, err3 := strconv.ParseUint(f[2], 10, 30)
		unfinished, err4 := strconv.ParseBool(f[3])
		name, err5 := url.QueryUnescape(f[4])
		if err1 == nil && err2 == nil && err3 == nil && err4 == nil && err5 == nil && name != "" {
			object := backend.Object{Name: name, Size: int64(size), Modified: time.Unix(sec, int64(nsec))}
			return backend.Leftover{Object: object, Unfinished: unfinished}, nil
		}
	}
	return backend.Leftover{}, invalid("%.100q is not a row of a listing", line)
}

func decimal(n int64) []string { return []string{strconv.FormatInt(n, 10)} }

const metadataPrefix = "meta."

func withOptions(q url.Values, opt backend.PutOptions) url.Values {
	if opt.Durable {
		q.Set("durable", "1")
	}
	if opt.Contents {
		q.Set("contents", "1")
	}
	room := 8 << 10
	for key, value := range opt.Metadata {
		if n := len(key) + len(value) + len(metadataPrefix); n <= room {
			room -= n
			q.Set(metadataPrefix+key, value)
		}
	}
	return q
}

// arguments reads a request's query, and keeps the first fault in err.
type arguments struct {
	url.Values
	err error
}

func (a *arguments) note(err error) {
	if a.err == nil {
		a.err = err
	}
}

func (a *arguments) name() string {
	a.note(contract.CheckName(a.Get("name")))
	return a.Get("name")
}

func (a *arguments) prefix() string {
	a.note(contract.CheckPrefix(a.Get("prefix")))
	return a.Get("prefix")
}

func (a *arguments) token(key string) string {
	if n := len(a.Get(key)); n == 0 || n > 64 {
		a.note(invalid("%s must have 1 to 64 characters", key))
	}
	return a.Get(key)
}

func (a *arguments) number(key string, least, most int64) int64 {
	n, err := strconv.ParseInt(a.Get(key), 10, 64)
	if err != nil || n < least || n > most {
		a.note(invalid("%s must be from %d to %d", key, least, most))
	}
	return n
}

func (a *arguments) digest() (d digest) {
	raw, err := hex.DecodeString(a.Get("sha256"))
	if err != nil || len(raw) != len(d) {
		a.note(invalid("sha256 must have 64 hex digits"))
	}
	copy(d[:], raw)
	return d
}

func (a *arguments) options() backend.PutOptions {
	opt := backend.PutOptions{Durable: a.Has("durable"), Contents: a.Has("contents")}
	for key := range a.Values {
		if item, ok := strings.CutPrefix(key, metadataPrefix); ok {
			if opt.Metadata == nil {
				opt.Metadata = map[string]string{}
			}
			opt.Metadata[item] = a.Get(key)
		}
	}
	return opt
}
