package pattern

import (
	"fmt"
	"strings"

	"github.com/quire-backup/quire/internal/base/textfile"
)

// MaxFileSize is the size of the largest file of rules.
const MaxFileSize = 1 << 20

// Lines returns the patterns in a file of rules, without comments, blank lines and
// unescaped trailing spaces.
func Lines(data []byte) ([]string, error) {
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("a file of patterns may hold at most %d MiB", MaxFileSize>>20)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	var lines []string
	for line := range strings.SplitSeq(text, "\n") {
		if line = trimSpaces(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines, nil
}

func trimSpaces(line string) string {
	trimmed := strings.TrimRight(line, " ")
	backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`))
	if backslashes%2 == 1 && trimmed != line {
		return line[:len(trimmed)+1]
	}
	return trimmed
}
