package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/quire-backup/quire/internal/base/atomicfile"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/textfile"
)

// Draft is a configuration file with tables added at its end, before it is written.
type Draft struct {
	// File is the configuration as it will be.
	*File
	before, addition []byte
}

// Extend checks that text can be added to the file at path, which need not exist. The addition
// takes the file's encoding and line ends, and all that is there stays byte for byte.
func Extend(path, text string) (*Draft, error) {
	before, err := readIfThere(path)
	if err != nil {
		return nil, err
	}
	old, err := textfile.Decode(before)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if old != "" && text != "" {
		text = "\n" + text
		if !strings.HasSuffix(old, "\n") {
			text = "\n" + text
		}
	}
	addition, err := likeFile(before, text)
	if whole, _ := textfile.Decode(slices.Concat(before, addition)); err != nil || whole != old+text {
		return nil, hint.With(fmt.Errorf("nothing can be added to %s in its encoding", path), "save it as UTF-8")
	}
	file, err := parse(path, old+text)
	return &Draft{file, before, addition}, err
}

func readIfThere(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := textfile.ReadAll(file, MaxSize)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

func likeFile(file []byte, text string) ([]byte, error) {
	if hasCR, hasLF := slices.Contains(file, '\r'), slices.Contains(file, '\n'); hasCR && hasLF {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	} else if hasCR {
		text = strings.ReplaceAll(text, "\n", "\r")
	}
	for mark, order := range map[string]unicode.Endianness{"\xff\xfe": unicode.LittleEndian, "\xfe\xff": unicode.BigEndian} {
		if bytes.HasPrefix(file, []byte(mark)) {
			return unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().Bytes([]byte(text))
		}
	}
	return []byte(text), nil
}

// Write adds the text to the file, in one step. With private, only its owner can read it afterwards.
func (d *Draft) Write(private bool) error {
	if len(d.addition) == 0 {
		return nil
	}
	now, err := readIfThere(d.Path)
	if err != nil {
		return err
	}
	if !bytes.Equal(now, d.before) {
		return fmt.Errorf("%s has been changed in the meantime", d.Path)
	}
	path, mode := d.Path, fs.FileMode(0o600)
	if target, err := filepath.EvalSymlinks(path); err == nil { // It may be a link into a repository of dotfiles.
		path = target
	}
	if info, err := os.Stat(path); err == nil && !private {
		mode = info.Mode().Perm()
	}
	return atomicfile.Write(path, slices.Concat(d.before, d.addition), mode)
}
