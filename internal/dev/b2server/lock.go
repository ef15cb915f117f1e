package b2server

import (
	"net/http"
	"slices"
	"time"
)

const compliance, governance = "compliance", "governance"

// retention is a version's Object Lock. It has no mode if there is none.
type retention struct {
	Mode                 string
	RetainUntilTimestamp int64
}

func (r retention) holds() bool { return r.RetainUntilTimestamp > time.Now().UnixMilli() }

func (s *Server) hasLocks() bool { return s.opt.ObjectLock || s.opt.Lockable }

// defaultRetention is that of a version which is stored now.
func (s *Server) defaultRetention() retention {
	if !s.opt.ObjectLock {
		return retention{}
	}
	return retention{compliance, time.Now().AddDate(0, 0, 1).UnixMilli()}
}

func (k *Key) shown(capability string, value object) object {
	if !slices.Contains(k.Capabilities, capability) {
		return withheld()
	}
	return object{"isClientAuthorizedToRead": true, "value": value}
}

func (s *Server) lockConfiguration(key *Key) object {
	byDefault := object{"mode": nil, "period": nil}
	if s.opt.ObjectLock {
		byDefault = object{"mode": compliance, "period": object{"duration": 1, "unit": "days"}}
	}
	return key.shown("readBucketRetentions", object{"isFileLockEnabled": s.hasLocks(), "defaultRetention": byDefault})
}

func (r retention) describe() object {
	return object{"mode": orNull(r.Mode), "retainUntilTimestamp": orNull(r.RetainUntilTimestamp)}
}

func (f *file) describeTo(key *Key) object {
	row := f.describe()
	row["fileRetention"] = key.shown("readFileRetentions", f.retention.describe())
	return row
}

// updateRetention may lengthen a lock, and turn governance into compliance. No key here bypasses governance.
func (s *Server) updateRetention(req *request) (object, *refusal) {
	f, refused := s.uploaded(req.key, req.FileID)
	switch wanted := req.FileRetention; {
	case refused != nil:
		return nil, refused
	case f.name != req.FileName:
		return nil, badRequest("the file's name and id do not match")
	case !s.hasLocks():
		return nil, badRequest("Bucket is missing file lock configuration")
	case wanted.Mode != compliance && wanted.Mode != governance, !wanted.holds():
		return nil, badRequest("a retention needs a mode, and a time in the future")
	case f.retention.holds() && (wanted.RetainUntilTimestamp < f.retention.RetainUntilTimestamp || f.retention.Mode == compliance && wanted.Mode != compliance):
		return nil, &refusal{http.StatusForbidden, "access_denied", "Access Denied"}
	}
	f.retention = req.FileRetention
	return object{"fileId": f.id, "fileName": f.name, "fileRetention": f.retention.describe()}, nil
}

// Age does to every lock what the passing of d would.
func (s *Server) Age(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.byID {
		if f.retention.Mode != "" {
			f.retention.RetainUntilTimestamp -= d.Milliseconds()
		}
	}
}
