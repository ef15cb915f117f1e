package syscalls

import "sync/atomic"

// SharedDir is a directory that stays open until its last user lets go.
type SharedDir struct {
	Dir
	users atomic.Int32
}

// Share takes over d, with the caller as its one user.
func Share(d Dir) *SharedDir {
	s := &SharedDir{Dir: d}
	return s.Hold()
}

// Hold adds a user.
func (s *SharedDir) Hold() *SharedDir {
	s.users.Add(1)
	return s
}

// Close removes a user.
func (s *SharedDir) Close() {
	if s.users.Add(-1) == 0 {
		s.Dir.Close()
	}
}
