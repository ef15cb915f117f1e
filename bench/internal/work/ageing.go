package work

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
)

// The folder that ages has small files, of which a few are rewritten before each backup.
const (
	AgeingFiles    = 2000
	ageingFileSize = 2048
	ageingChanges  = 5
)

// AgeingPath is where the folder that ages has its file number i.
func AgeingPath(i int) string { return fmt.Sprintf("%02d/file-%02d.bin", i/100, i%100) }

// Age brings dir from the revision before to the given one. Revision 0 writes every file.
func Age(ctx context.Context, dir string, revision int) error {
	picked := rand.New(rand.NewPCG(uint64(revision), 1)).Perm(AgeingFiles)
	if revision > 0 {
		picked = picked[:ageingChanges]
	}
	return count(ctx, len(picked), func(i int) error {
		return WriteFile(filepath.Join(dir, AgeingPath(picked[i])), Noise(fmt.Sprint(revision, "/", picked[i]), ageingFileSize))
	})
}
