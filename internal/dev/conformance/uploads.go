package conformance

import (
	"bytes"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/backend"
)

func (s subject) begin(name string, size int) backend.Upload {
	s.Helper()
	u, err := s.b.Begin(s.Context(), name, int64(size), backend.PutOptions{Contents: true, Metadata: map[string]string{"encrypted_format": "x"}})
	s.must(err)
	if u.PartSize() != backend.MaxPut {
		s.Fatalf("PartSize = %d", u.PartSize())
	}
	return u
}

func inParts(s subject) {
	data := Bytes(5, 2*backend.MaxPut+1)
	s.put("dir/large", []byte("old"))
	u := s.begin("dir/large", len(data))
	var group errgroup.Group
	for n, part := range slices.Backward(slices.Collect(slices.Chunk(bytes.Clone(data), backend.MaxPut))) {
		group.Go(func() error {
			defer clear(part)
			return u.Put(s.Context(), n, part)
		})
	}
	s.must(group.Wait())
	s.wantObject("dir/large", []byte("old"))
	s.must(u.Commit(s.Context()))
	s.must(u.Abort(s.Context()))
	s.wantObject("dir/large", data)
	s.wantRange("dir/large", backend.MaxPut-5, 10, data[backend.MaxPut-5:][:10])
	s.wantList("", "dir/large")
}

func missingPart(s subject) {
	for n, size := range []int{backend.MaxPut, 1} {
		u := s.begin("large", backend.MaxPut+1)
		s.must(u.Put(s.Context(), n, make([]byte, size)))
		if u.Put(s.Context(), 2, []byte{0}) == nil || u.Put(s.Context(), 1-n, []byte{0, 0}) == nil {
			s.Error("a part of the wrong number or size was accepted")
		}
		if u.Commit(s.Context()) == nil {
			s.Errorf("Commit succeeded with part %d alone", n)
		}
		// There may be more than this one, if a reply to Begin was lost.
		before := s.sweep("", false)
		s.must(u.Abort(s.Context()))
		if after := s.sweep("", false); len(after) != len(before)-1 {
			s.Errorf("Abort took the leftovers from %+v to %+v", before, after)
		}
		s.wantMissing("large")
	}
	s.wantList("")
}

func sweepUnfinished(s subject) {
	s.put("a/kept", []byte("kept"))
	u := s.begin("a/dead", backend.MaxPut+1)
	s.must(u.Put(s.Context(), 1, []byte{1}))
	s.wantList("", "a/kept")
	s.wantMissing("a/dead")
	if shown := s.sweep("b", true); len(shown) > 0 {
		s.Fatalf("Sweep strayed from its prefix: %+v", shown)
	}
	for _, drop := range []bool{false, true} {
		shown := s.sweep("a/", drop)
		if !slices.ContainsFunc(shown, func(l backend.Leftover) bool { return l.Unfinished && !l.Modified.IsZero() }) {
			s.Fatalf("Sweep showed %+v; want an unfinished upload", shown)
		}
	}
	if shown := s.sweep("", false); len(shown) > 0 {
		s.Errorf("Sweep left %+v", shown)
	}
	_ = u.Put(s.Context(), 0, make([]byte, backend.MaxPut)) // A store may notice the loss here or at Commit.
	if u.Commit(s.Context()) == nil {
		s.Error("an upload that was swept away was committed")
	}
	s.must(u.Abort(s.Context()))
	s.wantList("", "a/kept")
	s.wantObject("a/kept", []byte("kept"))
}

func sweepVersions(s subject) {
	for _, version := range []string{"first", "second", "third"} {
		s.put(".MASTER_KEY", []byte(version))
	}
	for _, l := range s.sweep(".MASTER_KEY", true) {
		if l.Name != ".MASTER_KEY" || l.Unfinished {
			s.Errorf("Sweep showed %+v", l)
		}
	}
	if shown := s.sweep("", false); len(shown) > 0 {
		s.Errorf("Sweep left %+v", shown)
	}
	s.wantObject(".MASTER_KEY", []byte("third"))
}
