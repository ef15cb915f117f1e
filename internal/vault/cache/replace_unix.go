//go:build unix

package cache

import "os"

func open(path string) (*os.File, error) { return os.Open(path) }

func (*Cache) replace(from, to string) error { return os.Rename(from, to) }
