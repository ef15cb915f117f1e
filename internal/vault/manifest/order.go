package manifest

import (
	"cmp"
	"strings"
)

// Split returns a path's directory and last element.
func Split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	if i < 0 {
		return "", path
	}
	return path[:i], path[i+1:]
}

// Join joins two paths, either of which may be "".
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// Within reports whether path is dir or lies below it.
func Within(path, dir string) bool {
	return dir == "" || path == dir || len(path) > len(dir) && path[len(dir)] == '/' && path[:len(dir)] == dir
}

// Compare gives index order: the folder itself, then all its children by name, then the
// same for each subdirectory in turn. A directory's children are adjacent, and so is
// everything below it.
func Compare(a, b string) int {
	dirA, nameA := Split(a)
	dirB, nameB := Split(b)
	if dirA == dirB {
		return strings.Compare(nameA, nameB)
	}
	return compareDirs(dirA, dirB)
}

// compareDirs compares element by element, which is bytewise with '/' lowest.
func compareDirs(a, b string) int {
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == b[i]:
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return cmp.Compare(a[i], b[i])
		}
	}
	return cmp.Compare(len(a), len(b))
}
