//go:build unix

package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/bench/internal/harness"
	"github.com/quire-backup/quire/bench/internal/work"
)

const absent = "–"

func writeRow(w io.Writer, cells ...string) { fmt.Fprintf(w, "| %s |\n", strings.Join(cells, " | ")) }

// rivals are the programs that Quire is held against.
var rivals = []string{"restic", "kopia", "borg", "rclone"}

// writeReport writes one table, with a column for each program.
func (all results) writeReport(w io.Writer) {
	fmt.Fprintf(w, "Measured on %s.\n", all.machine)
	if all.scale != 1 {
		fmt.Fprintf(w, "**The work was shrunk to %v of its size.**\n", all.scale)
	}
	if all.warm {
		fmt.Fprintln(w, "Each restore found the page cache as its backup had left it.")
	}
	columns := []string{""}
	for _, p := range programs {
		columns = append(columns, p.name)
	}
	columns = append(columns, "`files`, `packs`: times as fast as the best other")
	fmt.Fprintln(w)
	writeRow(w, columns...)
	fmt.Fprintln(w, strings.Repeat("|---", len(columns))+"|")
	for _, to := range targets {
		for _, wk := range works {
			all.writeWork(w, wk, to)
		}
	}
	all.writeAgeing(w)
	all.writePrograms(w)
}

// writeMeasure writes a row of what cell says for each program, unless it has nothing to say.
func writeMeasure(w io.Writer, title, lead string, cell func(program string) string) {
	var cells []string
	for _, p := range programs {
		cells = append(cells, cell(p.name))
	}
	if slices.ContainsFunc(cells, func(c string) bool { return c != absent }) {
		writeRow(w, slices.Concat([]string{title}, cells, []string{lead})...)
	}
}

// writeTimes writes a row of times, and how Quire's stand among them.
func (all results) writeTimes(w io.Writer, title string, at key) {
	of := func(program string) result { at.Program = program; return all.byKey[at] }
	writeMeasure(w, title, lead(of, quireFiles)+", "+lead(of, quirePacks), func(program string) string {
		if r := of(program); r.runs > 0 {
			return r.starred(`\*`)
		}
		return absent
	})
}

// starred gives the time, with the star if it is that of a single run.
func (r result) starred(star string) string {
	if r.runs == 1 && !r.Failed && !r.Over && r.Step != laterBackup {
		return r.duration() + star
	}
	return r.duration()
}

// lead holds one of Quire's layouts against the fastest rival. Rounding down never flatters it.
func lead(of func(program string) result, layout string) string {
	var others []result
	for _, name := range rivals {
		if r := of(name); r.runs > 0 && !r.Failed {
			others = append(others, r)
		}
	}
	ours := of(layout)
	if ours.runs == 0 || ours.Failed || len(others) == 0 {
		return absent
	}
	best := slices.MinFunc(others, bySeconds)
	ratio := fmt.Sprintf("%.2f", math.Floor(best.Seconds/ours.Seconds*100+1e-9)/100)
	switch {
	case ours.Over && best.Over:
		return absent
	case ours.Over:
		return "under " + ratio
	case best.Over:
		return "over " + ratio
	}
	return ratio
}

func (all results) writeWork(w io.Writer, wk work.Work, to target) {
	ran := all.ran(wk.Name, to)
	if len(ran) == 0 {
		return
	}
	first, _ := all.get(wk.Name, to, ran[0].name, backingUp)
	writeRow(w, fmt.Sprintf("**%s, %s** (%s files, %s)", wk.Name, to.title, humanize.Comma(first.Files), harness.Bytes(first.Bytes)))
	for _, step := range steps {
		all.writeTimes(w, step.title, key{wk.Name, to.name, "", step.name})
	}
	writeMeasure(w, "memory", "", func(program string) string {
		var peak int64
		for step := range steps {
			r, _ := all.get(wk.Name, to, program, step)
			peak = max(peak, r.Peak)
		}
		return sizeCell(peak)
	})
	if to.name == directory.name {
		writeMeasure(w, "stored", "", func(program string) string {
			r, _ := all.get(wk.Name, to, program, backingUp)
			return sizeCell(r.Stored)
		})
	}
}

func sizeCell(n int64) string {
	if n == 0 {
		return absent
	}
	return harness.Bytes(n)
}

func (all results) writePrograms(w io.Writer) {
	fmt.Fprintln(w)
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
			fmt.Fprintf(w, "- %s %s: %s\n", p.name, strings.Join(versions, "; "), strings.Join(settings, "; "))
		}
	}
}
