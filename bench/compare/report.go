//go:build unix

package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/bench/internal/harness"
)

const absent = "–"

func writeRow(w io.Writer, cells ...string) { fmt.Fprintf(w, "| %s |\n", strings.Join(cells, " | ")) }

func writeHead(w io.Writer, heading string, columns ...string) {
	fmt.Fprintf(w, "\n### %s\n\n", heading)
	writeRow(w, columns...)
	fmt.Fprintln(w, strings.Repeat("|---", len(columns))+"|")
}

func (all results) writeReport(w io.Writer) {
	fmt.Fprintf(w, "Measured on %s. A time is the median of the runs, and includes key derivation and the flush to disk.\n", all.machine)
	fmt.Fprintln(w, "Memory is the highest peak of any step and run. Requests are those of the three steps.")
	if all.scale != 1 {
		fmt.Fprintf(w, "\n**The work was shrunk to %v of its size, so these figures say nothing about the targets.**\n", all.scale)
	}
	if all.warm {
		fmt.Fprintln(w, "Each restore found the page cache as its backup had left it.")
	} else {
		fmt.Fprintln(w, "A repository in a directory is dropped from the page cache before its restore.")
	}
	for _, to := range targets {
		all.writeTimes(w, to)
	}
	all.writeAgeing(w)
	writeHead(w, "Targets", "measure", "work", "program", "held against", "result", "target", "")
	for _, g := range all.goals() {
		writeRow(w, g.measure, g.work, g.program, g.against, g.result, g.target, g.verdict)
	}
	all.writePrograms(w)
}

func (all results) writeTimes(w io.Writer, to target) {
	started := false
	for _, wk := range works {
		for i, p := range all.ran(wk.Name, to) {
			if !started {
				started = true
				columns := []string{"work", "program", steps[backingUp].title, steps[unchanged].title, steps[restoring].title, "memory", "stored", "runs"}
				if to.name != directory.name {
					columns = append(columns, "requests")
				}
				writeHead(w, "To "+to.phrase, columns...)
			}
			title := ""
			if first, _ := all.get(wk.Name, to, p.name, backingUp); i == 0 {
				title = fmt.Sprintf("**%s** (%s files, %s)", wk.Name, humanize.Comma(first.Files), harness.Bytes(first.Bytes))
			}
			writeRow(w, append([]string{title, p.name}, all.cells(wk.Name, to, p.name)...)...)
		}
	}
}

func (all results) cells(work string, to target, program string) []string {
	var cells, requests []string
	var peak int64
	for step := range steps {
		took, count := absent, absent
		if r, ok := all.get(work, to, program, step); ok {
			took, peak = r.duration(), max(peak, r.Peak)
			if r.Requests > 0 {
				count = humanize.Comma(r.Requests)
			}
		}
		cells, requests = append(cells, took), append(requests, count)
	}
	first, _ := all.get(work, to, program, backingUp)
	cells = append(cells, sizeCell(peak), sizeCell(first.Stored), fmt.Sprint(first.runs))
	if to.name != directory.name {
		cells = append(cells, strings.Join(requests, " / "))
	}
	return cells
}

func sizeCell(n int64) string {
	if n == 0 {
		return absent
	}
	return harness.Bytes(n)
}

func (all results) writePrograms(w io.Writer) {
	writeHead(w, "Programs", "program", "version", "settings")
	for _, p := range programs {
		var versions, settings []string
		for _, to := range targets {
			for _, wk := range works {
				r, ok := all.get(wk.Name, to, p.name, backingUp)
				if ok && !slices.Contains(versions, r.Version) {
					versions = append(versions, r.Version)
				}
				if ok && !slices.ContainsFunc(settings, func(s string) bool { return strings.HasSuffix(s, r.Settings) }) {
					if to.name != directory.name {
						r.Settings = "to S3: " + r.Settings
					}
					settings = append(settings, r.Settings)
				}
			}
		}
		if len(versions) > 0 {
			writeRow(w, p.name, strings.Join(versions, "; "), strings.Join(settings, "; "))
		}
	}
}
