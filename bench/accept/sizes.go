//go:build unix

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/store"
	"github.com/quire-backup/quire/bench/internal/work"
)

func (u *user) size(ctx context.Context) error {
	source, err := u.make(ctx, work.Source)
	if err != nil {
		return err
	}
	stored, err := u.growth(ctx, source)
	if err != nil {
		return err
	}
	u.atMost("the Go distribution", stored, 66*harness.MiB)
	second, err := u.ownCopy(ctx, work.Source, "second")
	if err != nil {
		return err
	}
	added, err := u.growth(ctx, second)
	if err != nil {
		return err
	}
	u.under("added by a second copy", added, 2*harness.MiB)
	return u.restoreAndCompare(ctx, source, second)
}

func (u *user) insert(ctx context.Context) error {
	source, half := u.path("image"), int64(harness.GiB/2*u.scale)
	var added int64
	for _, inserted := range []int64{0, 100} {
		contents := io.MultiReader(work.Noise("front", half), work.Noise("inserted", inserted), work.Noise("back", half))
		err := work.WriteFile(filepath.Join(source, "disk.img"), contents)
		if err != nil {
			return err
		}
		if added, err = u.growth(ctx, source); err != nil {
			return err
		}
	}
	u.under("added by 100 bytes in the middle", added, 9*harness.MiB)
	return u.restoreAndCompare(ctx, source)
}

func (u *user) prune(ctx context.Context) error {
	source, err := u.ownCopy(ctx, work.Source, "edited")
	if err != nil {
		return err
	}
	if err := u.backup(ctx, source); err != nil {
		return err
	}
	for round := range 3 {
		if err := errors.Join(churn(source, round), u.backup(ctx, source)); err != nil {
			return err
		}
	}
	before, err := work.Size(u.vault.Dir)
	if err != nil {
		return err
	}
	if err := u.pruneAllButNewest(ctx); err != nil {
		return err
	}
	after, err := work.Size(u.vault.Dir)
	if err := errors.Join(err, u.restoreAndCompare(ctx, source)); err != nil {
		return err
	}
	if u.vault, err = store.Directory(u.path("fresh")); err != nil {
		return err
	}
	fresh, err := u.growth(ctx, source)
	if err != nil {
		return err
	}
	limit := fresh + fresh/10
	if before <= limit {
		return errors.New("the edits left too little to prune")
	}
	result := fmt.Sprintf("%s, down from %s", harness.Bytes(after), harness.Bytes(before))
	u.row("size after keeping 1 revision of 4", result, "within 10% of a fresh backup's "+harness.Bytes(fresh), after <= limit)
	return nil
}

// pruneAllButNewest forgets by name, since keep rules would spare the revision before so much change.
func (u *user) pruneAllButNewest(ctx context.Context) error {
	log, err := u.quire(ctx, "log", u.vault.URL, "--json")
	if err != nil {
		return err
	}
	args := []string{"forget", u.vault.URL, "--prune"}
	for _, line := range slices.Collect(bytes.Lines(log))[1:] {
		var revision struct{ ID string }
		if err := json.Unmarshal(line, &revision); err != nil {
			return err
		}
		args = append(args, revision.ID)
	}
	_, err = u.quire(ctx, args...)
	return err
}

// churn deletes an eighth of the files and rewrites a sixteenth. They are spread over the
// whole tree, so that no pack is left wholly used or wholly unused.
func churn(dir string, round int) error {
	names, err := filesIn(dir)
	for i, name := range names {
		switch path := filepath.Join(dir, name); (i + round) % 16 {
		case 0, 8:
			err = errors.Join(err, os.Remove(path))
		case 4:
			err = errors.Join(err, work.WriteFile(path, work.Noise(fmt.Sprint(name, round), 4*harness.KiB)))
		}
	}
	return err
}
