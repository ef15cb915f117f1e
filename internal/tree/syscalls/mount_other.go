//go:build !linux

package syscalls

import "fmt"

// FileSystem describes the one whose top is at path. Here it is known only by when its top was made.
func (d Dir) FileSystem(path string) (FileSystem, error) {
	top, err := d.Reach(path)
	if err != nil {
		return FileSystem{}, err
	}
	defer top.Close()
	st, err := top.Lstat(".")
	found := FileSystem{Type: "other"}
	if st.Birth.Sec > 0 {
		found.ID = fmt.Sprintf("%d.%d", st.Birth.Sec, st.Birth.Nsec)
	}
	return found, err
}
