package webui

import (
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	gosync "sync"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/sync"
)

// mostLinesKept bounds a task's remarks and its problems.
const mostLinesKept = 100

// task is a backup or a restore, which goes on when its page is closed.
type task struct {
	stop  context.CancelFunc
	mu    gosync.Mutex
	state taskState
}

type taskState struct {
	ID         int
	Title, Job string
	// Outcome is "" while it runs, and then done, stopped or failed.
	Outcome  string
	Progress sync.Progress
	Remarks  []string
	Problems []error
}

// Text says how far it has come.
func (t taskState) Text() string {
	p := t.Progress
	switch {
	case p.TotalBytes > 0:
		return fmt.Sprintf("%s of %s, %s", size(p.Bytes), size(p.TotalBytes), human.Count(p.Files, "file"))
	case p.Files > 0 || p.Bytes > 0:
		return size(p.Bytes) + ", " + human.Count(p.Files, "file")
	}
	return "Working…"
}

// Share is from 0 to 1, and 0 while the whole is unknown.
func (t taskState) Share() float64 {
	if t.Progress.TotalBytes <= 0 {
		return 0
	}
	return min(1, float64(t.Progress.Bytes)/float64(t.Progress.TotalBytes))
}

func (t *task) update(change func(*taskState)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.state)
}

func (t *task) now() (state taskState) {
	t.update(func(s *taskState) { state = *s })
	return state
}

func (t *task) notef(format string, args ...any) {
	t.update(func(s *taskState) { s.Remarks = appendBounded(s.Remarks, fmt.Sprintf(format, args...)) })
}

func (t *task) problem(err error) {
	t.update(func(s *taskState) { s.Problems = appendBounded(s.Problems, err) })
}

// appendBounded lets the newest replace the last of a full list, since the summing-up comes at the end.
// It never changes what the list had, which a page may be reading.
func appendBounded[T any](list []T, item T) []T {
	return append(slices.Clip(list[:min(len(list), mostLinesKept-1)]), item)
}

// tasks are all that the page has started. A task's id is its index.
type tasks struct {
	mu  gosync.Mutex
	all []*task
}

func (ts *tasks) running() (states []taskState) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, t := range ts.all {
		if state := t.now(); state.Outcome == "" {
			states = append(states, state)
		}
	}
	return states
}

func (ts *tasks) named(r *request) (*task, error) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	id, err := strconv.Atoi(r.form.Get("id"))
	if err != nil || id < 0 || id >= len(ts.all) {
		return nil, hint.Errorf(fs.ErrNotExist, "there is no such task")
	}
	return ts.all[id], nil
}

// start runs work with a session that reports to the task, and sends the browser to its page.
func (s *server) start(r *request, title, jobName string, work func(context.Context, *access.Session, *task) error) {
	ctx, stop := context.WithCancel(s.ctx)
	s.tasks.mu.Lock()
	t := &task{stop: stop, state: taskState{ID: len(s.tasks.all), Title: title, Job: jobName}}
	s.tasks.all = append(s.tasks.all, t)
	s.tasks.mu.Unlock()
	redirect(r.w, place{Vault: r.place.Vault}.Link("task", "id", strconv.Itoa(t.state.ID)))
	session := s.session
	session.Notef, session.Warn, session.Report = t.notef, t.problem, t.problem
	session.Problem = func(path string, err error) { t.problem(access.AtPath(path, err)) }
	session.Progress = func(p sync.Progress) { t.update(func(s *taskState) { s.Progress = p }) }
	s.working.Go(func() {
		defer stop()
		all := session.Tally()
		all.Add(ctx, work(ctx, &session, t))
		t.update(func(s *taskState) {
			switch {
			case all.Err == nil:
				s.Outcome = "done"
			case ctx.Err() != nil:
				s.Outcome = "stopped"
			default:
				s.Outcome = "failed"
			}
		})
	})
}

func (s *server) showTask(r *request) error {
	t, err := s.tasks.named(r)
	if err != nil {
		return err
	}
	state := t.now()
	return r.show("task", state.Title, state)
}

func (s *server) showProgress(r *request) error {
	t, err := s.tasks.named(r)
	if err != nil {
		return err
	}
	state := t.now()
	r.w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(r.w).Encode(map[string]any{"running": state.Outcome == "", "text": state.Text(), "share": state.Share()})
}

func (s *server) stopTask(r *request) error {
	t, err := s.tasks.named(r)
	if err == nil {
		t.stop()
		redirect(r.w, place{Vault: r.place.Vault}.Link("task", "id", r.form.Get("id")))
	}
	return err
}
