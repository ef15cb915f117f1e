// Package textfile reads the text files that people hand us, however their editor saved them.
//
// Its errors give a line number and never the text, because some of these files are secrets.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/spill"
)

// ErrEncoding is text whose encoding cannot be told with certainty.
var ErrEncoding = errors.New("unknown text encoding")

const byteOrderMark = "\uFEFF"

// Decode returns data as UTF-8 with "\n" for each line ending. It accepts UTF-8 and UTF-16
// with or without a byte-order mark, and UTF-32 with one. It refuses legacy code pages,
// since nothing in a file says which one it is in.
func Decode(data []byte) (string, error) {
	text, err := DecodeRaw(data)
	if err != nil {
		return "", err
	}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) {
			return "", refuse("line %d is not UTF-8 or UTF-16; it may be in a legacy encoding such as Windows-1252", number)
		}
	}
	return text, nil
}

// DecodeRaw is Decode for lists of file names: bytes that are not UTF-8 stay as they are.
func DecodeRaw(data []byte) (string, error) {
	text, err := fromWide(data)
	if err != nil {
		return "", err
	}
	if strings.Contains(text, "\r") { // A long list can afford few copies.
		var mended strings.Builder
		mended.Grow(len(text))
		_, _ = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").WriteString(&mended, text)
		text = mended.String()
	}
	if before, _, found := strings.Cut(text, "\x00"); found {
		return "", refuse("line %d holds a NUL byte, so it is binary data or a mix of encodings", strings.Count(before, "\n")+1)
	}
	for strings.HasPrefix(text, byteOrderMark) {
		text = text[len(byteOrderMark):]
	}
	// Files that were joined with cat keep their marks.
	return strings.ReplaceAll(text, "\n"+byteOrderMark, "\n"), nil
}

// Read decodes the file at path, which may be a pipe, and refuses one of more than limit bytes.
func Read(path string, limit int64) (string, error) { return read(path, limit, Decode) }

// ReadRaw is Read with DecodeRaw.
func ReadRaw(path string, limit int64) (string, error) { return read(path, limit, DecodeRaw) }

// heldAtOnce is how much of an input of unknown length is read into memory. More waits on disk.
const heldAtOnce = 4 << 20

// ReadAll returns what is left of r, undecoded. It refuses more than limit bytes before it holds them.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("larger than the limit of %s", humanize.IBytes(uint64(limit)))
	if file, ok := r.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > limit {
			return nil, tooLarge
		}
	}
	r = io.LimitReader(r, limit+1)
	data, err := io.ReadAll(io.LimitReader(r, heldAtOnce))
	size := int64(len(data))
	if err == nil && size == heldAtOnce {
		var rest *spill.File
		if rest, err = spill.NewFile(os.TempDir()); err != nil {
			return nil, err
		}
		defer rest.Close()
		if size, err = io.Copy(rest, io.MultiReader(bytes.NewReader(data), r)); err == nil && size <= limit {
			data = make([]byte, size)
			_, err = io.ReadFull(io.NewSectionReader(rest, 0, size), data)
		}
	}
	if err == nil && size > limit {
		return nil, tooLarge
	}
	return data, err
}

func read(path string, limit int64, decode func([]byte) (string, error)) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := ReadAll(file, limit)
	if _, named := errors.AsType[*os.PathError](err); named {
		return "", err
	}
	var text string
	if err == nil {
		text, err = decode(data)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func refuse(format string, args ...any) error {
	return hint.With(hint.Errorf(ErrEncoding, format, args...), "save the file as UTF-8 text")
}
