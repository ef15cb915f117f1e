package pattern

import (
	"fmt"
	"strings"

	"github.com/quire-backup/quire/internal/base/textfile"
)

// MaxFileSize is the size of the largest file of rules.
const MaxFileSize = 1 << 20

// Line is one pattern of a file, and its line's number.
type Line struct {
	Text   string
	Number int
}

// Numbered returns the patterns in a file of rules, without comments, blank lines and
// unescaped trailing spaces.
func Numbered(data []byte) ([]Line, error) { return numbered(data, textfile.Decode) }

func numbered(data []byte, decode func([]byte) (string, error)) (lines []Line, err error) {
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("a file of patterns may hold at most %d MiB", MaxFileSize>>20)
	}
	text, err := decode(data)
	for i, line := range strings.Split(text, "\n") {
		if line = trimSpaces(line); line != "" && line[0] != '#' {
			lines = append(lines, Line{line, i + 1})
		}
	}
	return lines, err
}

func trimSpaces(line string) string {
	trimmed := strings.TrimRight(line, " ")
	backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`))
	if backslashes%2 == 1 && trimmed != line {
		return line[:len(trimmed)+1]
	}
	return trimmed
}
