package schedule

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"html"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/quire-backup/quire/internal/base/atomicfile"
)

// taskScheduler is that of Windows. Each start shows a console, so it has no trigger every
// CatchUpMinutes: the system itself starts a task whose time was missed, and so does logging in.
type taskScheduler struct{}

func (taskScheduler) Name() string { return "schtasks" }

const taskText = `<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo>
    <Description>Quire backup job %[1]s</Description>
  </RegistrationInfo>
  <Triggers>
    <CalendarTrigger>%[2]s
      <StartBoundary>2024-01-01T%02[3]d:%02[4]d:00</StartBoundary>
      %[5]s
    </CalendarTrigger>
    <LogonTrigger>
      <UserId>%[6]s</UserId>
      <Delay>PT2M</Delay>
    </LogonTrigger>
  </Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>%[6]s</UserId>
      <LogonType>InteractiveToken</LogonType>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <StartWhenAvailable>true</StartWhenAvailable>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>%[7]s</Command>
      <Arguments>%[8]s</Arguments>
    </Exec>
  </Actions>
</Task>
`

func account() string {
	if current, err := user.Current(); err == nil {
		return current.Username
	}
	return os.Getenv("USERNAME")
}

// taskName has the user's in it, since all of a machine's users share one list.
func taskName(p Plan) string {
	name := account()
	return "quire-" + p.Job + "-" + name[strings.LastIndexByte(name, '\\')+1:]
}

func (taskScheduler) Files(p Plan) []File {
	repeat, hour, days := "", p.At.hour(), "<ScheduleByDay><DaysInterval>1</DaysInterval></ScheduleByDay>"
	switch p.Every {
	case Hourly:
		repeat, hour = "\n      <Repetition><Interval>PT1H</Interval><Duration>P1D</Duration></Repetition>", 0
	case Weekly:
		days = "<ScheduleByWeek><DaysOfWeek><Sunday/></DaysOfWeek><WeeksInterval>1</WeeksInterval></ScheduleByWeek>"
	case Monthly:
		days = "<ScheduleByMonth><DaysOfMonth><Day>1</Day></DaysOfMonth><Months><January/><February/><March/><April/><May/><June/>" +
			"<July/><August/><September/><October/><November/><December/></Months></ScheduleByMonth>"
	}
	// No path on Windows holds a quote, and between quotes only a last backslash is special.
	words := make([]string, len(p.Command))
	for i, word := range p.Command {
		words[i] = `"` + word + word[len(strings.TrimRight(word, `\`)):] + `"`
	}
	program, arguments := words[0], strings.Join(words[1:], " ")
	if len(p.Env) > 0 {
		// A task has no variables of its own.
		program, arguments = `%SystemRoot%\System32\cmd.exe`, `/D /V:OFF /S /C "set "`+strings.Join(p.Env, `" && set "`)+`" && `+strings.Join(words, " ")+`"`
	}
	text := fmt.Sprintf(taskText, p.Job, repeat, hour, p.At.minute(), days, html.EscapeString(account()), html.EscapeString(program), html.EscapeString(arguments))
	return []File{{filepath.Join(p.ConfigHome, "quire", "tasks", p.Job+".xml"), text}}
}

// Task Scheduler puts a variable's value in place of %NAME%, and has no way to keep it from doing so.
var unquotable = regexp.MustCompile(`"|%[^%]+%`)

func (t taskScheduler) Install(ctx context.Context, p Plan) error {
	if word := slices.IndexFunc(slices.Concat(p.Command, p.Env), unquotable.MatchString); word >= 0 {
		return fmt.Errorf("%q cannot go into a task: it holds a quote, or text between two percent signs", slices.Concat(p.Command, p.Env)[word])
	}
	file := t.Files(p)[0]
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + file.Text)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	_, errBefore := os.Stat(file.Path)
	if err := atomicfile.Write(file.Path, wide, 0o644); err != nil {
		return err
	}
	_, err := tool(ctx, "", "schtasks", "/Create", "/F", "/TN", taskName(p), "/XML", file.Path)
	if err != nil && errBefore != nil {
		// The file is what says that there is a task.
		return errors.Join(err, os.Remove(file.Path))
	}
	return err
}

func (t taskScheduler) Remove(ctx context.Context, p Plan) (bool, error) {
	return removeFiles(t.Files(p), func() error {
		_, err := tool(ctx, "", "schtasks", "/Delete", "/F", "/TN", taskName(p))
		return err
	})
}
