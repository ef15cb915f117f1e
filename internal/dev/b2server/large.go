package b2server

import (
	"maps"
	"slices"
)

func (s *Server) startLarge(req *request) (object, *refusal) {
	if refused := checkNew(req.key, req.FileName, req.ContentType, req.FileInfo); refused != nil {
		return nil, refused
	}
	return s.add(&file{name: req.FileName, action: "start", contentType: req.ContentType, sha1: "none", info: req.FileInfo, parts: map[int]part{}}), nil
}

func (s *Server) unfinished(key *Key, id string) (*file, *refusal) {
	f := s.byID[id]
	if f == nil || f.action != "start" {
		return nil, badRequest("No active upload for: %s", id)
	}
	return f, key.reaches(f.name)
}

// onLarge makes a call of a function that works on an unfinished large file.
func (s *Server) onLarge(run func(*request, *file) (object, *refusal)) func(*request) (object, *refusal) {
	return func(req *request) (object, *refusal) {
		f, refused := s.unfinished(req.key, req.FileID)
		if refused != nil {
			return nil, refused
		}
		return run(req, f)
	}
}

func (s *Server) partURL(req *request, f *file) (object, *refusal) {
	return object{"fileId": f.id, "uploadUrl": req.base + "/upload/" + f.id, "authorizationToken": s.newToken(req.key, f.id)}, nil
}

func (f *file) describePart(n int) object {
	p := f.parts[n]
	return object{"fileId": f.id, "partNumber": n, "contentLength": p.size, "contentSha1": p.sha1, "uploadTimestamp": p.time}
}

func (s *Server) listParts(req *request, f *file) (object, *refusal) {
	rows := []object{}
	for _, n := range slices.Sorted(maps.Keys(f.parts)) {
		if len(rows) == s.pageSize(req.MaxPartCount) {
			return object{"parts": rows, "nextPartNumber": n}, nil
		}
		if n >= req.StartPartNumber {
			rows = append(rows, f.describePart(n))
		}
	}
	return object{"parts": rows, "nextPartNumber": nil}, nil
}

func (s *Server) finishLarge(req *request, f *file) (object, *refusal) {
	if len(f.parts) < 2 || len(f.parts) != len(req.PartSha1Array) {
		return nil, badRequest("large files must have at least 2 parts, and a checksum for each")
	}
	var size int64
	for i, sum := range req.PartSha1Array {
		p, ok := f.parts[i+1]
		if !ok || p.sha1 != sum || p.size < minPartSize && i+1 < len(f.parts) {
			return nil, badRequest("part %d is missing, too small or not as listed", i+1)
		}
		size += p.size
	}
	f.action, f.size = "upload", size
	return f.describe(), nil
}

func (s *Server) cancelLarge(_ *request, f *file) (object, *refusal) { return s.remove(f), nil }
