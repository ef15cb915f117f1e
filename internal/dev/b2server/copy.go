package b2server

import (
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"time"
)

const maxCopy = 5_000_000_000

// uploaded returns a version that has contents.
func (s *Server) uploaded(key *Key, id string) (*file, *refusal) {
	f := s.byID[id]
	if f == nil || f.action != "upload" {
		return nil, &refusal{http.StatusNotFound, "not_found", "File not present: " + id}
	}
	return f, key.reaches(f.name)
}

func (s *Server) fileInfo(req *request) (object, *refusal) {
	f, refused := s.uploaded(req.key, req.FileID)
	if refused != nil {
		return nil, refused
	}
	return f.describeTo(req.key), nil
}

// copyOf stores the range of the source that a request names.
func (s *Server) copyOf(req *request) (*file, part, *refusal) {
	source, refused := s.uploaded(req.key, req.SourceFileID)
	if refused != nil {
		return nil, part{}, refused
	}
	if !slices.Contains(req.key.Capabilities, "readFiles") {
		return nil, part{}, unauthorized()
	}
	first, last := int64(0), source.size-1
	if n, _ := fmt.Sscanf(req.Range, "bytes=%d-%d", &first, &last); req.Range != "" && (n != 2 || first < 0 || last < first || last >= source.size) {
		return nil, part{}, &refusal{http.StatusRequestedRangeNotSatisfiable, "range_not_satisfiable", "The range is outside the file"}
	}
	if last-first >= maxCopy {
		return nil, part{}, &refusal{http.StatusBadRequest, "source_too_large", "Copy source too big"}
	}
	hash := sha1.New()
	out, err := os.CreateTemp(s.dir, "")
	if err == nil {
		err = errors.Join(source.send(io.MultiWriter(out, hash), first, last), out.Close())
	}
	if err != nil {
		return nil, part{}, &refusal{http.StatusInternalServerError, "internal_error", err.Error()}
	}
	s.stored += last - first + 1
	return source, part{out.Name(), hex.EncodeToString(hash.Sum(nil)), last - first + 1, time.Now().UnixMilli()}, nil
}

func (s *Server) copyFile(req *request) (object, *refusal) {
	if req.ContentType != "" || req.FileInfo != nil {
		return nil, badRequest("metadata must not be given when it is copied")
	}
	if refused := checkNew(req.key, req.FileName, "copied", nil); refused != nil {
		return nil, refused
	}
	source, p, refused := s.copyOf(req)
	if refused != nil {
		return nil, refused
	}
	return s.add(&file{
		name: req.FileName, action: "upload", contentType: source.contentType, info: maps.Clone(source.info), sha1: p.sha1, size: p.size, parts: map[int]part{1: p},
	}), nil
}

func (s *Server) copyPart(req *request) (object, *refusal) {
	f, refused := s.unfinished(req.key, req.LargeFileID)
	if refused != nil {
		return nil, refused
	}
	if req.PartNumber < 1 || req.PartNumber > 10000 {
		return nil, badRequest("bad part number")
	}
	_, p, refused := s.copyOf(req)
	if refused != nil {
		return nil, refused
	}
	return s.setPart(f, req.PartNumber, p), nil
}
