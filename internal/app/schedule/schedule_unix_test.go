//go:build unix

package schedule

import (
	"encoding/xml"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const awkward = `/it's 100% "a" $HOME & <b> \ \\ \% é;`

func plan(t *testing.T, every Period, command ...string) Plan {
	t.Helper()
	p := Plan{Job: "home", Command: command, Env: []string{"V=" + awkward}, Every: every, Home: "/h", ConfigHome: "/h/.config"}
	if err := p.At.UnmarshalText([]byte("9:05pm")); err != nil {
		t.Fatal(err)
	}
	return p
}

func TestTimes(t *testing.T) {
	for every, want := range map[Period][2]string{
		Hourly: {"5 * * * * ", "*-*-* *:05:00"}, Daily: {"5 21 * * * ", "*-*-* 21:05:00"},
		Weekly: {"5 21 * * 0 ", "Sun *-*-* 21:05:00"}, Monthly: {"5 21 1 * * ", "*-*-01 21:05:00"},
	} {
		p := plan(t, every, "/bin/quire")
		if line := (cron{}).Files(p)[0].Text; !strings.HasPrefix(line, want[0]) {
			t.Errorf("want %q in %s", want[0], line)
		}
		if timer := (systemd{}).Files(p)[1].Text; !strings.Contains(timer, "OnCalendar="+want[1]+"\n") {
			t.Errorf("want %q in %s", want[1], timer)
		}
	}
}

func TestACronLineKeepsItsWords(t *testing.T) {
	line := cron{}.Files(plan(t, Daily, "sh", "-c", `printf '%s\n' "$V" "$0" >&2`, awkward))[0].Text
	line, again, _ := strings.Cut(line, "\n")
	command := strings.SplitN(line, " ", 6)[5]
	if again != "*/15 * * * * "+command+"\n" {
		t.Errorf("the line that catches up is %q", again)
	}
	if strings.Count(command, "%") != strings.Count(command, `\%`) || strings.Contains(command, `\\`) {
		t.Fatalf("cron would cut or change %s", command)
	}
	out, err := exec.Command("sh", "-c", strings.ReplaceAll(command, `\%`, "%")).CombinedOutput()
	if err != nil || string(out) != awkward+"\n"+awkward+"\n" {
		t.Errorf("%s\nprinted %s, %v", command, out, err)
	}
}

func TestAnAgentKeepsItsWords(t *testing.T) {
	var agent struct {
		Words  []string `xml:"dict>array>string"`
		Values []string `xml:"dict>dict>string"`
		Times  []int    `xml:"dict>dict>integer"`
	}
	text := launchd{}.Files(plan(t, Weekly, awkward, "run"))[0].Text
	err := xml.Unmarshal([]byte(text), &agent)
	if err != nil || !slices.Equal(agent.Words, []string{awkward, "run"}) || !slices.Equal(agent.Values, []string{awkward}) || !slices.Equal(agent.Times, []int{0, 21, 5}) {
		t.Errorf("%+v, %v, from %s", agent, err, text)
	}
}

func TestAUnitKeepsItsWords(t *testing.T) {
	const want = `Environment="V=/it's 100%% \"a\" $HOME & <b> \\ \\\\ \\%% é;"
ExecStart="/bin/sh" "-c" "exec \"$$@\"" "sh" "/it's 100%% \"a\" $$HOME & <b> \\ \\\\ \\%% é;" "run"
`
	if text := (systemd{}).Files(plan(t, Daily, awkward, "run"))[0].Text; !strings.HasSuffix(text, want) {
		t.Error(text)
	}
}

func TestANewlineCannotAddALine(t *testing.T) {
	if plan(t, Daily, "/bin/a\nb").Check() == nil || plan(t, Daily, awkward).Check() != nil {
		t.Error("Check should refuse the first and accept the second")
	}
}
