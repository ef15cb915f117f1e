package schedule

import (
	"encoding/xml"
	"io"
	"strings"
	"testing"
)

func TestATaskSaysWhatAndWhen(t *testing.T) {
	p := Plan{Job: "home", Command: []string{`C:\R&D <1>\quire.exe`, "run", `D:\`}}
	if err := p.At.UnmarshalText([]byte("3:05")); err != nil {
		t.Fatal(err)
	}
	type trigger struct {
		StartBoundary string
		Interval      string    `xml:"Repetition>Interval"`
		Sunday        *struct{} `xml:"ScheduleByWeek>DaysOfWeek>Sunday"`
		Day           int       `xml:"ScheduleByMonth>DaysOfMonth>Day"`
	}
	var task struct {
		Trigger   trigger `xml:"Triggers>CalendarTrigger"`
		Repeats   string  `xml:"Triggers>TimeTrigger>Repetition>Interval"`
		CatchesUp bool    `xml:"Settings>StartWhenAvailable"`
		Command   string  `xml:"Actions>Exec>Command"`
		Arguments string  `xml:"Actions>Exec>Arguments"`
	}
	read := func(which int) {
		decoder := xml.NewDecoder(strings.NewReader(taskScheduler{}.Files(p)[which].Text))
		decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
		task.Trigger = trigger{}
		if err := decoder.Decode(&task); err != nil {
			t.Fatal(err)
		}
	}
	for p.Every = range Monthly + 1 {
		read(0)
		at, start := task.Trigger, map[bool]string{true: "T00:05:00", false: "T03:05:00"}[p.Every == Hourly]
		if !strings.HasSuffix(at.StartBoundary, start) || (at.Interval == "PT1H") != (p.Every == Hourly) ||
			(at.Sunday != nil) != (p.Every == Weekly) || (at.Day == 1) != (p.Every == Monthly) || !task.CatchesUp {
			t.Errorf("period %d: %+v", p.Every, task)
		}
	}
	if task.Command != `"C:\R&D <1>\quire.exe"` || task.Arguments != `"run" "D:\\"` {
		t.Errorf("%+v", task)
	}
	if read(1); task.Repeats != "PT15M" || !strings.HasSuffix(task.Command, `\conhost.exe`) || task.Arguments != `--headless "C:\R&D <1>\quire.exe" "run" "D:\\"` {
		t.Errorf("the catch-up: %+v", task)
	}
	p.Env = []string{`XDG_CACHE_HOME=C:\a&b`}
	for which := range 2 {
		if read(which); task.Arguments != `/D /V:OFF /S /C "set "XDG_CACHE_HOME=C:\a&b" && "C:\R&D <1>\quire.exe" "run" "D:\\""` {
			t.Errorf("%+v", task)
		}
	}
	p.Command[0] = `C:\%TEMP%\quire.exe`
	if err := (taskScheduler{}).Install(t.Context(), p); err == nil || !strings.Contains(err.Error(), "percent signs") {
		t.Errorf("got %v", err)
	}
}
