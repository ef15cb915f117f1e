//go:build unix

package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"syscall"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
)

// page times the first screen of a large directory, and holds the memory of a long download against that of a short one.
func (u *user) page(ctx context.Context) error {
	for _, w := range []work.Work{work.Wide, work.Random("downloads", 10*gib, 256*harness.MiB)} {
		if _, err := u.backedUp(ctx, w); err != nil {
			return err
		}
	}
	if err := u.deleteCache(); err != nil {
		return err
	}
	_, took, err := u.fromPage(ctx, "files?path="+work.Wide.Name)
	if err != nil {
		return err
	}
	u.row("first screen of "+work.Wide.Title+", with no cache", took.Round(time.Millisecond).String(), "under 1s", took < time.Second)
	var peaks [2]int64
	for i := range peaks {
		if peaks[i], _, err = u.fromPage(ctx, "download?path=downloads/"+work.RandomPath(i)); err != nil {
			return err
		}
	}
	u.row("memory of a 10 GiB download", harness.Bytes(peaks[0]), "within 1.25 times the "+harness.Bytes(peaks[1])+" of 256 MiB", peaks[0] <= peaks[1]*5/4)
	return nil
}

// fromPage starts quire ui, reads one of its addresses to the end, and stops it.
func (u *user) fromPage(ctx context.Context, link string) (peak int64, took time.Duration, err error) {
	rows, printed := io.Pipe()
	p, err := u.bench.Start(ctx, u.command(printed, "ui", u.vault.URL, "--no-open", "--json"))
	if err != nil {
		return 0, 0, err
	}
	go func() {
		<-p.Done
		_ = printed.Close()
	}()
	var row struct{ URL string }
	if err = json.NewDecoder(rows).Decode(&row); err == nil {
		began := time.Now()
		err = readWhole(row.URL + link)
		took = time.Since(began)
	}
	p.Signal(syscall.SIGINT)
	usage, ended := p.Wait()
	return usage.Peak, took, errors.Join(err, ended)
}

func readWhole(address string) error {
	reply, err := http.Get(address)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return errors.New("the page answered " + reply.Status)
	}
	_, err = io.Copy(io.Discard, reply.Body)
	return err
}
