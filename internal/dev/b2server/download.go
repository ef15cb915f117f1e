package b2server

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
)

func (s *Server) download(w http.ResponseWriter, r *http.Request) (object, *refusal) {
	f, refused := s.lookUp(r)
	if refused != nil {
		return nil, refused
	}
	h, status := w.Header(), http.StatusOK
	first, last := int64(0), f.size-1
	if asked := r.Header.Get("Range"); asked != "" {
		if n, _ := fmt.Sscanf(asked, "bytes=%d-%d", &first, &last); n == 0 || first < 0 || first >= f.size || last < first {
			return nil, &refusal{http.StatusRequestedRangeNotSatisfiable, "range_not_satisfiable", "The range is outside the file"}
		}
		// B2 answers a range that covers the whole file as if there had been none.
		if last = min(last, f.size-1); last-first+1 < f.size {
			h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, f.size))
			status = http.StatusPartialContent
		}
	}
	h.Set("Content-Length", fmt.Sprint(last-first+1))
	h.Set("Content-Type", f.contentType)
	h.Set("X-Bz-File-Id", f.id)
	h.Set("X-Bz-File-Name", strings.ReplaceAll(url.QueryEscape(f.name), "%2F", "/"))
	h.Set("X-Bz-Content-Sha1", f.sha1)
	h.Set("X-Bz-Upload-Timestamp", fmt.Sprint(f.time))
	for key, value := range f.info {
		h["x-bz-info-"+key] = []string{url.QueryEscape(value)}
	}
	w.WriteHeader(status)
	if f.send(w, first, last) != nil {
		panic(http.ErrAbortHandler)
	}
	return nil, nil
}

func (f *file) send(w io.Writer, first, last int64) (err error) {
	for n, start := 1, int64(0); start <= last && err == nil; n++ {
		p := f.parts[n]
		if from, to := max(first, start), min(last+1, start+p.size); from < to {
			err = p.send(w, from-start, to-from)
		}
		start += p.size
	}
	return err
}

func (s *Server) lookUp(r *http.Request) (*file, *refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, refused := s.checkToken(r, "", "readFiles")
	if refused != nil {
		return nil, refused
	}
	if r.PathValue("name") == "" {
		return s.uploaded(t.key, r.URL.Query().Get("fileId"))
	}
	name, _ := url.QueryUnescape(strings.TrimPrefix(r.URL.EscapedPath(), "/file/"+Bucket+"/"))
	if r.PathValue("bucket") != Bucket {
		return nil, &refusal{http.StatusNotFound, "not_found", "Bucket does not exist"}
	}
	if refused := t.key.reaches(name); refused != nil {
		return nil, refused
	}
	if f := s.current(name); f != nil {
		return f, nil
	}
	return nil, &refusal{http.StatusNotFound, "not_found", "File with such name does not exist."}
}

func (p part) send(w io.Writer, offset, length int64) error {
	f, err := os.Open(p.path)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Seek(offset, io.SeekStart); err != nil {
		return err
	}
	_, err = io.CopyN(w, f, length)
	return err
}
