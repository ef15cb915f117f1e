package pieces

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// OpenFolder reads the vault in a folder of received pieces. If the folder has several,
// path is FOLDER/NAME or FOLDER/USER@NAME. It returns nil if path is neither. Warn is told
// of each piece that cannot be used.
func OpenFolder(path string, warn func(error)) (*Folder, error) {
	dir, wanted := filepath.Clean(path), ""
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		dir, wanted = filepath.Dir(dir), filepath.Base(dir)
	}
	for _, mark := range []string{".MASTER_KEY", ".quire"} {
		if _, err := os.Lstat(filepath.Join(dir, mark)); err == nil {
			return nil, nil
		}
	}
	byTag := map[string][]string{}
	if err := findPieces(dir, byTag, true); err != nil && len(byTag) > 0 {
		return nil, err
	}
	byVault := map[string][]string{}
	for _, files := range byTag {
		vault := vaultOf(files)
		if wanted == "" || vault == wanted || strings.HasSuffix(vault, "@"+wanted) {
			byVault[vault] = append(byVault[vault], files...)
		}
	}
	vaults := slices.Sorted(maps.Keys(byVault))
	switch len(vaults) {
	case 0:
		return nil, nil
	case 1:
		return readFolder(path, byVault[vaults[0]], warn), nil
	}
	return nil, hint.With(fmt.Errorf("%s holds the pieces of several vaults: %s", dir, strings.Join(vaults, ", ")),
		"name one, as in: %s", filepath.Join(dir, vaults[len(vaults)-1]))
}

// findPieces gathers pieces by the vault's tag in their names. Most servers give each
// client a folder named by its id, so it looks into those too.
func findPieces(dir string, byTag map[string][]string, descend bool) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if match := fileName.FindStringSubmatch(entry.Name()); match != nil {
			tag := strings.ToLower(match[1])
			byTag[tag] = append(byTag[tag], path)
		} else if _, idErr := wire.ParseID(entry.Name()); idErr == nil && descend && entry.IsDir() {
			err = errors.Join(err, findPieces(path, byTag, false))
		}
	}
	return err
}

func vaultOf(files []string) string {
	for _, file := range files {
		if p, err := readPiece(file); err == nil {
			return p.Vault
		}
	}
	return "(unreadable)"
}

// piece is a label and where its bytes are.
type piece struct {
	label
	path  string
	start int64
}

func readPiece(path string) (p piece, err error) {
	stat, err := os.Stat(path)
	if err != nil {
		return p, err
	}
	if !stat.Mode().IsRegular() {
		return p, errors.New("it is not a regular file")
	}
	f, err := os.Open(path)
	if err != nil {
		return p, err
	}
	defer f.Close()
	p.path = path
	if p.label, p.start, err = readLabel(f, path); err == nil && stat.Size() < p.start+p.Length {
		err = fmt.Errorf("it holds part of %s, and is %d bytes short", p.Object, p.start+p.Length-stat.Size())
	}
	return p, err
}

// readFolder takes the latest version of each object whose pieces cover it.
func readFolder(path string, files []string, warn func(error)) *Folder {
	type version struct {
		object       string
		number, size int64
	}
	versions := map[version][]piece{}
	for _, file := range files {
		p, err := readPiece(file)
		if err != nil {
			warn(fmt.Errorf("cannot use %s: %w", file, err))
			continue
		}
		v := version{p.Object, p.Version, p.Size}
		versions[v] = append(versions[v], p)
	}
	folder := &Folder{path: path, objects: map[string][]piece{}}
	for v, pieces := range versions {
		earlier := folder.objects[v.object]
		if pieces = cover(pieces); pieces != nil && (earlier == nil || earlier[0].Version < v.number) {
			folder.objects[v.object] = pieces
		}
	}
	return folder
}

// cover puts one version's pieces in order, without repeats, or returns nil if there is a gap.
func cover(pieces []piece) []piece {
	slices.SortFunc(pieces, func(a, b piece) int { return cmp.Compare(a.Offset, b.Offset) })
	pieces = slices.CompactFunc(pieces, func(a, b piece) bool { return a.label == b.label })
	var end int64
	for _, p := range pieces {
		if p.Offset != end {
			return nil
		}
		end += p.Length
	}
	if end != pieces[0].Size {
		return nil
	}
	return pieces
}
