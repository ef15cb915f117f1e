package b2server

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// file is a version, a hide marker or an unfinished large file, as its action says.
type file struct {
	id, name, action  string
	contentType, sha1 string
	info              map[string]string
	size, time        int64
	retention         retention
	// parts are numbered from 1; a small file has one.
	parts map[int]part
}

type part struct {
	path, sha1 string
	size, time int64
}

func (f *file) describe() object {
	return object{
		"accountId": accountID, "bucketId": bucketID, "fileId": f.id, "fileName": f.name, "action": f.action,
		"contentLength": f.size, "contentSha1": cmp.Or(f.sha1, "none"), "contentType": f.contentType, "fileInfo": f.info, "uploadTimestamp": f.time,
		"fileRetention": withheld(), "legalHold": withheld(), "serverSideEncryption": object{"mode": nil},
	}
}

// checkNew applies the strictest of B2's rules for names and file info.
func checkNew(key *Key, name, contentType string, info map[string]string) *refusal {
	for segment := range strings.SplitSeq(name, "/") {
		if segment == "" || len(segment) > 250 || len(name) > 1000 || !utf8.ValidString(segment) ||
			strings.ContainsFunc(segment, func(r rune) bool { return r == '\\' || unicode.IsControl(r) }) {
			return badRequest("bad file name")
		}
	}
	size := len(name)
	for k, v := range info {
		size += len(k) + len(v)
	}
	if size > 2048 || len(info) > 10 || contentType == "" {
		return badRequest("too much file info, or no content type")
	}
	return key.reaches(name)
}

func (s *Server) add(f *file) object {
	s.serial++
	f.id, f.time = fmt.Sprintf("4_z%012d", s.serial), time.Now().UnixMilli()
	if f.action != "hide" {
		f.retention = s.defaultRetention()
	}
	if f.info == nil {
		f.info = map[string]string{}
	}
	if s.history[f.name] == nil {
		s.names = nil
	}
	s.history[f.name], s.byID[f.id] = slices.Insert(s.history[f.name], 0, f), f
	return f.describe()
}

func (s *Server) remove(f *file) object {
	for _, p := range f.parts {
		s.discard(p)
	}
	delete(s.byID, f.id)
	if s.history[f.name] = slices.DeleteFunc(s.history[f.name], func(g *file) bool { return g == f }); len(s.history[f.name]) == 0 {
		delete(s.history, f.name)
	}
	return object{"accountId": accountID, "bucketId": bucketID, "fileId": f.id, "fileName": f.name}
}

func (s *Server) discard(p part) {
	s.stored -= p.size
	_ = os.Remove(p.path) // The directory's owner removes what is left.
}

// current is the version that a download gets, or nil.
func (s *Server) current(name string) *file {
	for _, f := range s.history[name] {
		switch f.action {
		case "upload":
			return f
		case "hide":
			return nil
		}
	}
	return nil
}

func (s *Server) hide(req *request) (object, *refusal) {
	if refused := req.key.reaches(req.FileName); refused != nil {
		return nil, refused
	}
	if history := s.history[req.FileName]; len(history) > 0 && history[0].action == "hide" {
		return nil, &refusal{http.StatusBadRequest, "already_hidden", "File already hidden: " + req.FileName}
	}
	if s.current(req.FileName) == nil {
		return nil, &refusal{http.StatusBadRequest, "no_such_file", "File not present: " + req.FileName}
	}
	return s.add(&file{name: req.FileName, action: "hide", contentType: "application/x-bz-hide-marker"}), nil
}

func (s *Server) deleteVersion(req *request) (object, *refusal) {
	switch f := s.byID[req.FileID]; {
	case req.key.reaches(req.FileName) != nil:
		return nil, unauthorized()
	case f == nil || f.name != req.FileName:
		return nil, &refusal{http.StatusBadRequest, "file_not_present", "File not present: " + req.FileName}
	case f.retention.holds() && f.action == "upload":
		return nil, &refusal{http.StatusUnauthorized, "access_denied", "Access Denied"}
	default:
		return s.remove(f), nil
	}
}

func (s *Server) pageSize(asked int) int {
	return min(cmp.Or(asked, 100), cmp.Or(s.opt.PageSize, 10000))
}

// list returns a page of the files that keep chooses.
func (s *Server) list(req *request, keep func(*file) bool) (object, *refusal) {
	if refused := req.key.reaches(req.Prefix); refused != nil {
		return nil, refused
	}
	if req.MaxFileCount < 0 || req.MaxFileCount > 10000 {
		return nil, badRequest("maxFileCount out of range")
	}
	if s.names == nil {
		s.names = slices.Sorted(maps.Keys(s.history))
	}
	rows := []object{}
	first, _ := slices.BinarySearch(s.names, max(req.Prefix, req.StartFileName))
	for _, name := range s.names[first:] {
		if !strings.HasPrefix(name, req.Prefix) {
			break
		}
		for _, f := range s.history[name] {
			if !keep(f) || name == req.StartFileName && req.StartFileID != "" && f.id > req.StartFileID {
				continue
			}
			if len(rows) == s.pageSize(req.MaxFileCount) {
				return object{"files": rows, "nextFileName": name, "nextFileId": f.id}, nil
			}
			rows = append(rows, f.describeTo(req.key))
		}
	}
	return object{"files": rows, "nextFileName": nil, "nextFileId": nil}, nil
}

func (s *Server) listNames(req *request) (object, *refusal) {
	page, refused := s.list(req, func(f *file) bool { return f == s.current(f.name) })
	delete(page, "nextFileId")
	return page, refused
}

func (s *Server) listVersions(req *request) (object, *refusal) {
	return s.list(req, func(*file) bool { return true })
}

func (s *Server) listUnfinished(req *request) (object, *refusal) {
	if req.MaxFileCount > 100 {
		return nil, badRequest("maxFileCount out of range")
	}
	if f := s.byID[req.StartFileID]; f != nil {
		req.StartFileName = f.name
	}
	req.Prefix = req.NamePrefix
	page, refused := s.list(req, func(f *file) bool { return f.action == "start" })
	delete(page, "nextFileName")
	return page, refused
}

// Hide puts a name behind a marker, as a lifecycle rule or another client would.
func (s *Server) Hide(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, refused := s.hide(&request{FileName: name, key: s.keys[MasterKeyID]}); refused != nil {
		return fmt.Errorf("hiding: %s", refused.Message)
	}
	return nil
}
