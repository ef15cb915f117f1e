package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"time"
)

// member is a file in an archive.
type member struct {
	path string
	data []byte
	mode fs.FileMode
}

func (r release) pack(goos, goarch string, executable, notices []byte) ([]member, error) {
	name := fmt.Sprintf("quire_%s_%s_%s", r.version, goos, goarch)
	members := []member{{name + "/quire", executable, 0o755}, {name + "/THIRD_PARTY", notices, 0o644}}
	for _, document := range slices.Sorted(maps.Keys(r.documents)) {
		members = append(members, member{name + "/" + document, r.documents[document], 0o644})
	}
	if goos == "windows" {
		members[0].path += ".exe"
		data, err := zipped(members, r.date)
		return []member{{path: name + ".zip", data: data}}, err
	}
	data, err := tarred(members, r.date)
	files := []member{{path: name + ".tar.gz", data: data}}
	if err != nil || goos != "linux" {
		return files, err
	}
	if goarch == "arm" {
		goarch = "armhf" // Debian's name for it.
	}
	deb, err := r.debian(goarch, executable, notices)
	return append(files, member{path: fmt.Sprintf("quire_%s_%s.deb", r.version, goarch), data: deb}), err
}

// tarred lists each directory before what is in it, which dpkg needs.
func tarred(members []member, date time.Time) ([]byte, error) {
	var out bytes.Buffer
	archive := tar.NewWriter(&out)
	var err error
	add := func(kind byte, m member) {
		errHeader := archive.WriteHeader(&tar.Header{
			Typeflag: kind, Name: m.path, Mode: int64(m.mode), Size: int64(len(m.data)),
			ModTime: date, Uname: "root", Gname: "root", Format: tar.FormatGNU,
		})
		_, errData := archive.Write(m.data)
		err = errors.Join(err, errHeader, errData)
	}
	listed := map[string]bool{"": true}
	var addParents func(name string)
	addParents = func(name string) {
		if dir, _ := path.Split(name); !listed[dir] {
			listed[dir] = true
			addParents(dir[:len(dir)-1])
			add(tar.TypeDir, member{dir, nil, 0o755})
		}
	}
	for _, m := range members {
		addParents(m.path)
		add(tar.TypeReg, m)
	}
	if err := errors.Join(err, archive.Close()); err != nil {
		return nil, err
	}
	return gzipped(out.Bytes())
}

func gzipped(data []byte) ([]byte, error) {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(data)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

func zipped(members []member, date time.Time) ([]byte, error) {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for _, m := range members {
		header := &zip.FileHeader{Name: m.path, Method: zip.Deflate, Modified: date}
		header.SetMode(m.mode)
		w, err := archive.CreateHeader(header)
		if err == nil {
			_, err = w.Write(m.data)
		}
		if err != nil {
			return nil, err
		}
	}
	err := archive.Close()
	return out.Bytes(), err
}
