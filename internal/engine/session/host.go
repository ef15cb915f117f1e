package session

import (
	"cmp"
	"os"
	"path/filepath"
)

func ThisHost() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "localhost")
}

func SameFile(a, b string) bool {
	infoA, errA := os.Stat(filepath.FromSlash(a))
	infoB, errB := os.Stat(filepath.FromSlash(b))
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
