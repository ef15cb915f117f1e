//go:build unix

package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/quire-backup/quire/bench/internal/harness"
)

const (
	backingUp = iota
	unchanged
	restoring
)

var steps = [...]struct{ name, title string }{
	backingUp: {"backup", "first backup"}, unchanged: {"unchanged", "unchanged backup"}, restoring: {"restore", "restore"},
}

type key struct {
	Work    string `json:"work"`
	Target  string `json:"target"`
	Program string `json:"program"`
	Step    string `json:"step"`
}

// result is one step of one trial, or the summary of several.
type result struct {
	key
	// Seconds is the time limit if Over is set.
	Seconds    float64 `json:"seconds"`
	Over       bool    `json:"over,omitempty"`
	Failed     bool    `json:"failed,omitempty"`
	CPUSeconds float64 `json:"cpu_seconds"`
	Peak       int64   `json:"peak_bytes"`
	Stored     int64   `json:"stored_bytes,omitempty"`
	Requests   int64   `json:"requests,omitempty"`
	// Revisions is how many backups came before a step of ageing.
	Revisions int `json:"revisions,omitempty"`

	Files    int64     `json:"files"`
	Bytes    int64     `json:"bytes"`
	Scale    float64   `json:"scale"`
	Warm     bool      `json:"warm,omitempty"`
	Version  string    `json:"version"`
	Settings string    `json:"settings"`
	Machine  string    `json:"machine"`
	Time     time.Time `json:"time"`

	runs int
}

func (r result) String() string {
	return fmt.Sprintf("%-8s %-8s %-12s %-10s %10s %7.2f s of CPU %10s %7d requests",
		r.Work, r.Target, r.Program, r.Step, r.duration(), r.CPUSeconds, harness.Bytes(r.Peak), r.Requests)
}

func (r result) duration() string {
	switch {
	case r.Failed:
		return "failed"
	case r.Over:
		return fmt.Sprintf("over %.4g s", r.Seconds)
	case r.Seconds < 10:
		return fmt.Sprintf("%.2f s", r.Seconds)
	}
	return fmt.Sprintf("%.1f s", r.Seconds)
}

func (r result) appendTo(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(json.NewEncoder(f).Encode(r), f.Close())
}

// results has a summary for each thing that was measured.
type results struct {
	machine string
	scale   float64
	warm    bool
	byKey   map[key]result
}

func readResults(path string) (results, error) {
	f, err := os.Open(path)
	if err != nil {
		return results{}, err
	}
	defer f.Close()
	var rows []result
	for lines := json.NewDecoder(f); lines.More(); {
		var r result
		if err := lines.Decode(&r); err != nil {
			return results{}, fmt.Errorf("%s, result %d: %w", path, len(rows)+1, err)
		}
		rows = append(rows, r)
	}
	if len(rows) == 0 {
		return results{}, fmt.Errorf("%s has no results", path)
	}
	return summarize(rows), nil
}

// summarize passes over what cannot be set beside the last row: other machines, scales and states of the cache,
// and a program's earlier versions and settings on the same work and target.
func summarize(rows []result) results {
	last := rows[len(rows)-1]
	all := results{machine: last.Machine, scale: last.Scale, warm: last.Warm, byKey: map[key]result{}}
	newest, runs := map[key]result{}, map[key][]result{}
	for _, r := range slices.Backward(rows) {
		if r.Machine != all.machine || r.Scale != all.scale || r.Warm != all.warm {
			continue
		}
		trial := key{r.Work, r.Target, r.Program, ""}
		if _, ok := newest[trial]; !ok {
			newest[trial] = r
		}
		if r.Version == newest[trial].Version && r.Settings == newest[trial].Settings && r.Revisions == newest[trial].Revisions {
			runs[r.key] = append(runs[r.key], r)
		}
	}
	for k := range runs {
		all.byKey[k] = median(runs[k])
	}
	return all
}

// median is the run in the middle by time, with the highest peak of them all. One failure fails them all.
func median(runs []result) result {
	slices.SortFunc(runs, bySeconds)
	below, above := runs[(len(runs)-1)/2], runs[len(runs)/2]
	m := below
	m.Seconds, m.runs = (below.Seconds+above.Seconds)/2, len(runs)
	// The true time of a run that was cut off would raise the median, unless it is in the slower half.
	m.Over = slices.ContainsFunc(runs[:len(runs)/2+1], func(r result) bool { return r.Over })
	for _, r := range runs {
		m.Peak, m.Failed = max(m.Peak, r.Peak), m.Failed || r.Failed
	}
	return m
}

func bySeconds(a, b result) int { return cmp.Compare(a.Seconds, b.Seconds) }

func (all results) get(work string, to target, program string, step int) (result, bool) {
	r, ok := all.byKey[key{work, to.name, program, steps[step].name}]
	return r, ok
}

// ran returns the programs that have results for a work and target.
func (all results) ran(work string, to target) []program {
	return slices.DeleteFunc(slices.Clone(programs), func(p program) bool {
		_, ok := all.get(work, to, p.name, backingUp)
		return !ok
	})
}
