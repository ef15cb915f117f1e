package backupplan

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/textfile"
	"github.com/quire-backup/quire/internal/tree/pattern"
)

// ReadPatterns returns the exclude patterns of files and then those that were given, which so
// have the last word, and the file and line of each that came from a file.
func ReadPatterns(files, exclude, include []string) (patterns []string, places map[string]string, err error) {
	places = map[string]string{}
	for _, path := range files {
		text, err := textfile.Read(location.ExpandHome(path), pattern.MaxFileSize)
		if err != nil {
			return nil, nil, err
		}
		lines, err := pattern.Numbered([]byte(text))
		if err != nil {
			return nil, nil, outcome.Usagef("%s: %w", path, err)
		}
		for _, line := range lines {
			patterns, places[line.Text] = append(patterns, line.Text), fmt.Sprintf("%s:%d", path, line.Number)
			if err := pattern.Check(line.Text); err != nil {
				return nil, nil, outcome.Usagef("%s: %w", places[line.Text], err)
			}
		}
	}
	if _, err := pattern.New(exclude, include); err != nil {
		return nil, nil, outcome.Usagef("%w", err)
	}
	return append(patterns, exclude...), places, nil
}

// warnOfExpansion notices --exclude dir/* with no quotes: the shell makes all but the first match a source.
func warnOfExpansion(user access.User, r Request) {
	for _, first := range r.Exclude {
		if _, err := os.Lstat(first); err != nil {
			continue
		}
		for _, source := range r.Sources {
			within := func(other string) bool {
				inner, err := filepath.Rel(other, source)
				return err == nil && inner != "." && filepath.IsLocal(inner)
			}
			if filepath.Dir(source) == filepath.Dir(first) && source > first && slices.ContainsFunc(r.Sources, within) {
				user.Warn(hint.With(fmt.Errorf("%s is taken as a source, and only %s is excluded", source, first), "if the shell has expanded a pattern, put that in quotes"))
				return
			}
		}
	}
}
