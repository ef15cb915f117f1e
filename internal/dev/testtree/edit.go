package testtree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// edit changes the node at path, and reports whether it is an edit that suits that node.
type edit struct {
	name string
	do   func(m *maker, path string, info fs.FileInfo) (bool, error)
}

var edits = []edit{
	{"create beside", func(m *maker, _ string, _ fs.FileInfo) (bool, error) { return true, m.create(m.newPath()) }},
	{"edit, keeping size and mtime,", (*maker).editQuietly},
	{"rewrite", (*maker).rewrite},
	{"touch", func(m *maker, path string, _ fs.FileInfo) (bool, error) { return true, SetMtime(path, m.time()) }},
	{"chmod", (*maker).chmod},
	{"rename", (*maker).rename},
	{"move", (*maker).move},
	{"delete", func(_ *maker, path string, _ fs.FileInfo) (bool, error) { return true, os.RemoveAll(path) }},
	{"change the kind of", (*maker).changeKind},
}

// Edit makes count random changes to the tree in dir, and returns a line about each.
// It never leaves dir empty. Of the options, Nodes is not used.
func Edit(dir string, seed uint64, count int, opt Options) ([]string, error) {
	m := newMaker(^seed, opt)
	var log []string
	for len(log) < count {
		line, err := m.editOnce(dir)
		if err != nil {
			return log, fmt.Errorf("%s: %w", line, err)
		}
		if line != "" {
			log = append(log, line)
		}
	}
	return log, nil
}

func (m *maker) editOnce(dir string) (line string, err error) {
	readOnly, err := m.survey(dir)
	defer func() {
		// A directory that has moved stays writable.
		for path, mode := range readOnly {
			if info, statErr := os.Lstat(path); statErr == nil && info.IsDir() {
				err = errors.Join(err, os.Chmod(path, mode))
			}
		}
	}()
	if err != nil {
		return "read the tree", err
	}
	if children, err := os.ReadDir(dir); err != nil || len(children) < 2 {
		return "create a node", errors.Join(err, m.createAtTop(dir))
	}
	e, path := pick(m, edits...), pick(m, slices.Concat(m.dirs[1:], m.leaves)...)
	info, err := os.Lstat(path)
	suits := true
	if err == nil {
		suits, err = e.do(m, path, info)
	}
	if !suits {
		return "", err
	}
	if e.name == "chmod" {
		delete(readOnly, path)
	}
	return fmt.Sprintf("%s %q", e.name, path[len(dir):]), err
}

func (m *maker) createAtTop(dir string) error {
	m.dirs = []string{dir}
	return m.create(m.newPath())
}

// survey finds the nodes, and makes all directories writable. It returns the modes of those that were not.
func (m *maker) survey(dir string) (map[string]fs.FileMode, error) {
	m.dirs, m.leaves = nil, nil
	readOnly := map[string]fs.FileMode{}
	return readOnly, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.IsDir() {
			m.leaves = append(m.leaves, path)
			return err
		}
		m.dirs = append(m.dirs, path)
		info, err := d.Info()
		if err != nil || info.Mode()&0o200 != 0 {
			return err
		}
		readOnly[path] = info.Mode()
		return os.Chmod(path, info.Mode()|0o200)
	})
}

// writable runs write on a file that may be read-only.
func writable(path string, info fs.FileInfo, write func() error) error {
	return errors.Join(os.Chmod(path, 0o600), write(), os.Chmod(path, info.Mode()))
}

func (m *maker) editQuietly(path string, info fs.FileInfo) (bool, error) {
	if !info.Mode().IsRegular() || info.Size() == 0 {
		return false, nil
	}
	return true, writable(path, info, func() error {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		at, b := m.Int64N(info.Size()), []byte{0}
		_, readErr := f.ReadAt(b, at)
		_, writeErr := f.WriteAt([]byte{b[0] + 1}, at)
		return errors.Join(readErr, writeErr, f.Close(), SetMtime(path, info.ModTime()))
	})
}

func (m *maker) rewrite(path string, info fs.FileInfo) (bool, error) {
	if !info.Mode().IsRegular() {
		return false, nil
	}
	return true, writable(path, info, func() error { return m.writeFile(path) })
}

func (m *maker) chmod(path string, info fs.FileInfo) (bool, error) {
	mode := m.mode(info.IsDir())
	if info.Mode()&fs.ModeSymlink != 0 || mode == info.Mode()&^fs.ModeType {
		return false, nil
	}
	return true, os.Chmod(path, mode)
}

func (m *maker) rename(path string, _ fs.FileInfo) (bool, error) {
	to := filepath.Join(filepath.Dir(path), m.name())
	if _, err := os.Lstat(to); err == nil || len(to) > len(path)+20 {
		return false, nil
	}
	return true, os.Rename(path, to)
}

func (m *maker) move(path string, info fs.FileInfo) (bool, error) {
	to := m.newPath()
	// A directory does not move to a much longer path, or those below it would outgrow the system's limit.
	if strings.HasPrefix(to, path+string(filepath.Separator)) || info.IsDir() && len(to) > len(path)+20 {
		return false, nil
	}
	return true, os.Rename(path, to)
}

func (m *maker) changeKind(path string, info fs.FileInfo) (bool, error) {
	if err := os.RemoveAll(path); err != nil {
		return true, err
	}
	if info.IsDir() {
		return true, m.writeFile(path)
	}
	return true, errors.Join(os.Mkdir(path, 0o755), m.writeFile(filepath.Join(path, "inner")))
}
