// Package membucket is as much of an S3 server as backup programs need, in memory. It checks no
// signature and computes no checksum, so that what a benchmark measures is the client and the link.
package membucket

import (
	"bufio"
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Options are speeds in bytes a second, in each direction. 0 is no limit.
type Options struct{ Connection, Link float64 }

// Server has one bucket, under any name.
type Server struct {
	Endpoint string

	opt      Options
	server   *httptest.Server
	up, down link

	mu      sync.Mutex
	objects map[string]*object
	uploads map[string]*upload
	serial  int
}

type object struct {
	parts
	size     int64
	modified time.Time
	tag      string
	header   http.Header
}

type upload struct {
	header http.Header
	parts  map[int]parts
}

// Launch runs a server on loopback until Close.
func Launch(opt Options) *Server {
	s := &Server{opt: opt, objects: map[string]*object{}, uploads: map[string]*upload{}}
	s.server = httptest.NewServer(http.HandlerFunc(s.serve))
	s.Endpoint = s.server.URL
	return s
}

// Close ends the server.
func (s *Server) Close() {
	s.server.CloseClientConnections()
	s.server.Close()
}

// Size adds up the objects.
func (s *Server) Size() (total int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.objects {
		total += o.size
	}
	return total
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	_, key, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	body, err := s.receive(r)
	if err != nil {
		fail(w, http.StatusBadRequest, "IncompleteBody")
		return
	}
	if o := s.answer(w, r, key, body); o != nil {
		maps.Copy(w.Header(), o.header)
		w.Header().Set("ETag", o.tag)
		w.Header().Set("Content-Type", "application/octet-stream")
		http.ServeContent(pacedWriter{w, s.pacer(&s.down)}, r, "", o.modified, io.NewSectionReader(o.parts, 0, o.size))
	}
}

// receive reads a body, and takes off the framing of a streamed signature or checksum.
func (s *Server) receive(r *http.Request) (parts, error) {
	in := bufio.NewReader(pacedReader{r.Body, s.pacer(&s.up)})
	if r.ContentLength == 0 {
		return nil, nil
	}
	if !strings.HasPrefix(r.Header.Get("X-Amz-Content-Sha256"), "STREAMING-") {
		data := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
		_, err := data.ReadFrom(in)
		return parts{data.Bytes()}, err
	}
	size, _ := strconv.Atoi(r.Header.Get("X-Amz-Decoded-Content-Length"))
	data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	for {
		line, err := in.ReadString('\n')
		if line = strings.TrimSpace(line); err == nil && line == "" {
			continue
		}
		digits, _, _ := strings.Cut(line, ";")
		n, err := strconv.ParseInt(digits, 16, 64)
		if err == nil {
			_, err = io.CopyN(data, in, n)
		}
		if err != nil || n == 0 {
			return parts{data.Bytes()}, err
		}
	}
}

// answer does all but send an object, which it returns.
func (s *Server) answer(w http.ResponseWriter, r *http.Request, key string, body parts) *object {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := r.URL.Query()
	switch u := s.uploads[q.Get("uploadId")]; {
	case key == "":
		s.answerForBucket(w, r, body)
	case q.Has("uploads"):
		s.serial++
		s.uploads[strconv.Itoa(s.serial)] = &upload{metadata(r), map[int]parts{}}
		fmt.Fprintf(w, "<InitiateMultipartUploadResult><UploadId>%d</UploadId></InitiateMultipartUploadResult>", s.serial)
	case q.Has("uploadId") && u == nil:
		fail(w, http.StatusNotFound, "NoSuchUpload")
	case u != nil && r.Method == http.MethodPut:
		n, _ := strconv.Atoi(q.Get("partNumber"))
		u.parts[n] = body
		w.Header().Set("ETag", `"part"`)
	case u != nil:
		if delete(s.uploads, q.Get("uploadId")); r.Method == http.MethodPost {
			for body = nil; len(u.parts) > 0; {
				n := slices.Min(slices.Collect(maps.Keys(u.parts)))
				body = append(body, u.parts[n]...)
				delete(u.parts, n)
			}
			fmt.Fprintf(w, "<CompleteMultipartUploadResult><Bucket>bucket</Bucket><ETag>%s</ETag></CompleteMultipartUploadResult>", s.store(key, body, u.header))
		}
	case r.Method == http.MethodPut:
		w.Header().Set("ETag", s.store(key, body, metadata(r)))
	case r.Method == http.MethodDelete:
		delete(s.objects, key)
		w.WriteHeader(http.StatusNoContent)
	case s.objects[key] == nil:
		fail(w, http.StatusNotFound, "NoSuchKey")
	default:
		return s.objects[key]
	}
	return nil
}

func metadata(r *http.Request) http.Header {
	header := r.Header.Clone()
	maps.DeleteFunc(header, func(name string, _ []string) bool { return !strings.HasPrefix(name, "X-Amz-Meta-") })
	return header
}

// store returns the object's tag, which no client can take for an MD5.
func (s *Server) store(key string, body parts, header http.Header) string {
	s.serial++
	o := &object{parts: body, modified: time.Now().UTC(), tag: fmt.Sprintf(`"%d-1"`, s.serial), header: header}
	for _, part := range body {
		o.size += int64(len(part))
	}
	s.objects[key] = o
	return o.tag
}

func (s *Server) answerForBucket(w http.ResponseWriter, r *http.Request, body parts) {
	switch q := r.URL.Query(); {
	case q.Has("delete"):
		var asked struct{ Object []struct{ Key string } }
		if xml.Unmarshal(bytes.Join(body, nil), &asked) != nil {
			fail(w, http.StatusBadRequest, "MalformedXML")
			return
		}
		for _, o := range asked.Object {
			delete(s.objects, o.Key)
		}
		fmt.Fprint(w, "<DeleteResult/>")
	case q.Has("location"):
		fmt.Fprint(w, "<LocationConstraint/>")
	case q.Has("versioning"):
		fmt.Fprint(w, "<VersioningConfiguration/>")
	case q.Has("uploads"):
		fmt.Fprint(w, "<ListMultipartUploadsResult><IsTruncated>false</IsTruncated></ListMultipartUploadsResult>")
	case q.Has("object-lock"):
		fail(w, http.StatusNotFound, "ObjectLockConfigurationNotFoundError")
	case q.Has("versions"):
		fail(w, http.StatusNotImplemented, "NotImplemented")
	case r.Method == http.MethodGet:
		s.list(w, q.Get("prefix"), q.Get("delimiter"), max(q.Get("continuation-token"), q.Get("start-after"), q.Get("marker")))
	}
}

func (s *Server) list(w io.Writer, prefix, delimiter, after string) {
	type row struct {
		Key, ETag    string
		Size         int64
		LastModified time.Time
	}
	type dir struct{ Prefix string }
	var page struct {
		XMLName                           xml.Name `xml:"ListBucketResult"`
		IsTruncated                       bool
		NextContinuationToken, NextMarker string `xml:",omitempty"`
		Contents                          []row
		CommonPrefixes                    []dir
	}
	const pageSize = 1000
	for _, key := range slices.Sorted(maps.Keys(s.objects)) {
		rest, under := strings.CutPrefix(key, prefix)
		if !under || key <= after {
			continue
		}
		if page.IsTruncated = len(page.Contents) == pageSize; page.IsTruncated {
			page.NextContinuationToken, page.NextMarker = after, after
			break
		}
		if name, _, deeper := strings.Cut(rest, delimiter); delimiter == "" || !deeper {
			o := s.objects[key]
			page.Contents = append(page.Contents, row{key, o.tag, o.size, o.modified.Truncate(time.Millisecond)})
		} else {
			page.CommonPrefixes = slices.Compact(append(page.CommonPrefixes, dir{prefix + name + delimiter}))
		}
		after = key
	}
	_ = xml.NewEncoder(w).Encode(page) // Only a client that has gone can fail it.
}

func fail(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

// parts is an object's bytes as they arrived.
type parts [][]byte

func (all parts) ReadAt(p []byte, offset int64) (n int, _ error) {
	for _, part := range all {
		skip := min(offset, int64(len(part)))
		offset, n = offset-skip, n+copy(p[n:], part[skip:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}
