package schedule

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/quire-backup/quire/internal/base/atomicfile"
)

func writeFiles(files []File) error {
	for _, file := range files {
		if err := atomicfile.Write(file.Path, []byte(file.Text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// removeFiles calls stop and removes the files, if the first of them is there.
func removeFiles(files []File, stop func() error) (bool, error) {
	if _, err := os.Stat(files[0].Path); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	err := stop()
	for _, file := range files {
		err = errors.Join(err, os.Remove(file.Path))
	}
	return true, err
}

// IsInstalled reports whether any scheduler has the job of a plan.
func IsInstalled(ctx context.Context, p Plan) bool {
	p.Command = []string{"quire"}
	for _, scheduler := range All() {
		if _, err := os.Stat(scheduler.Files(p)[0].Path); err == nil {
			return true
		}
	}
	table, _ := tool(ctx, "", "crontab", "-l") // There may be no cron, or no table.
	return strings.Contains(table, marker(p))
}
