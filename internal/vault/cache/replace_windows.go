package cache

import (
	"os"
	"path/filepath"
)

// open, unlike os.Open, lets the file be renamed and deleted meanwhile.
func open(path string) (*os.File, error) {
	return os.OpenInRoot(filepath.Dir(path), filepath.Base(path))
}

// replace moves an old file that is open out of the way, since nothing can be renamed over one.
func (c *Cache) replace(from, to string) error {
	err := os.Rename(from, to)
	if err == nil {
		return nil
	}
	aside := c.PartialName()
	if os.Rename(to, c.path(aside)) != nil {
		return err
	}
	defer c.Remove(aside)
	return os.Rename(from, to)
}
