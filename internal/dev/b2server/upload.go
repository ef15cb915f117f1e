package b2server

import (
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
)

func (s *Server) uploadURL(req *request) (object, *refusal) {
	return object{"bucketId": bucketID, "uploadUrl": req.base + "/upload/" + bucketID, "authorizationToken": s.newToken(req.key, bucketID)}, nil
}

// upload takes a small file or a part. A URL takes one at a time, and is spent by one that fails.
func (s *Server) upload(_ http.ResponseWriter, r *http.Request) (reply object, refused *refusal) {
	t, refused := s.claim(r)
	if refused != nil {
		return nil, refused
	}
	p, refused := s.receive(r)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.stored += p.size
	switch {
	case refused != nil:
	case s.opt.StorageCap > 0 && s.stored > s.opt.StorageCap:
		refused = &refusal{http.StatusForbidden, "storage_cap_exceeded", "Cannot upload files, storage cap exceeded."}
	case t.target == bucketID:
		reply, refused = s.addSmall(r, t.key, p)
	default:
		reply, refused = s.addPart(r, t, p)
	}
	if t.busy = false; refused != nil {
		t.expired = true
		s.discard(p)
	}
	return reply, refused
}

func (s *Server) claim(r *http.Request) (*token, *refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, refused := s.checkToken(r, r.PathValue("target"), "writeFiles")
	if refused != nil {
		return nil, refused
	}
	if t.busy {
		return nil, badRequest("more than one upload using auth token %s", r.Header.Get("Authorization"))
	}
	t.busy = true
	return t, nil
}

// receive writes a request's body to disk and checks its SHA-1.
func (s *Server) receive(r *http.Request) (part, *refusal) {
	p := part{sha1: r.Header.Get("X-Bz-Content-Sha1"), size: r.ContentLength, time: time.Now().UnixMilli()}
	atEnd := p.sha1 == "hex_digits_at_end"
	if atEnd {
		p.size -= 2 * sha1.Size
	}
	if p.size < 0 || p.size > 5_000_000_000 || p.sha1 == "" {
		return part{}, badRequest("missing or bad Content-Length or X-Bz-Content-Sha1")
	}
	f, err := os.CreateTemp(s.dir, "")
	if err != nil {
		return part{}, &refusal{http.StatusInternalServerError, "internal_error", err.Error()}
	}
	p.path = f.Name()
	hash := sha1.New()
	_, err = io.CopyN(io.MultiWriter(f, hash), r.Body, p.size)
	rest, restErr := io.ReadAll(r.Body)
	if atEnd {
		p.sha1 = string(rest)
	}
	if err := errors.Join(err, restErr, f.Close()); err != nil {
		return p, &refusal{http.StatusRequestTimeout, "request_timeout", err.Error()}
	}
	if hex.EncodeToString(hash.Sum(nil)) != p.sha1 {
		return p, badRequest("Checksum did not match data received")
	}
	return p, nil
}

func (s *Server) addSmall(r *http.Request, key *Key, p part) (object, *refusal) {
	f := &file{action: "upload", contentType: r.Header.Get("Content-Type"), sha1: p.sha1, size: p.size, parts: map[int]part{1: p}, info: map[string]string{}}
	var err error
	f.name, err = url.QueryUnescape(r.Header.Get("X-Bz-File-Name"))
	for header := range r.Header {
		if item, ok := strings.CutPrefix(strings.ToLower(header), "x-bz-info-"); ok && err == nil {
			f.info[item], err = url.QueryUnescape(r.Header.Get(header))
		}
	}
	if err != nil {
		return nil, badRequest("%v", err)
	}
	if refused := checkNew(key, f.name, f.contentType, f.info); refused != nil {
		return nil, refused
	}
	return s.add(f), nil
}

func (s *Server) addPart(r *http.Request, t *token, p part) (object, *refusal) {
	f, refused := s.unfinished(t.key, t.target)
	if refused != nil {
		return nil, refused
	}
	n, err := strconv.Atoi(r.Header.Get("X-Bz-Part-Number"))
	if err != nil || n < 1 || n > 10000 {
		return nil, badRequest("bad part number")
	}
	return s.setPart(f, n, p), nil
}

func (s *Server) setPart(f *file, n int, p part) object {
	if old, ok := f.parts[n]; ok {
		s.discard(old)
	}
	f.parts[n] = p
	return f.describePart(n)
}
