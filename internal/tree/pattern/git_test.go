//go:build unix

package pattern

import (
	"flag"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/testtree"
)

var gitRounds = flag.Int("git-rounds", 150, "how many sets of rules to compare with git")

// gitQuirk finds "a**/b", where some versions of git, against their manual, let ** span directories.
var gitQuirk = regexp.MustCompile(`^!?/?[^*?[\\]*[^*?[\\/]\*\*+(\\?/|$)`)

func randomRules(r *rand.Rand) []string {
	pieces := []string{
		"a", "a", "b", "ab", "c.o", "/", "/", "/", "*", "*", "**", "**/", "/**", "?", "[ab]", "[!a]", "[^b]", "[a-c]", "[c-a]", "[]a]", "[a-]",
		"[a/]", `[\]]`, `[+-\a]`, "[a-b-d]", "[[:alpha:]]", "[[:upper:][:punct:]]", "[[:space:]-a]", "[[:bad:]]", "[[:a]", "[", "]", `\`, `\*`, `\/`,
		" ", `\ `, "!", "#", "-", "é", "??",
	}
	var lines []string
	for want := 1 + r.IntN(4); len(lines) < want; {
		line := []string{"", "", "", "!"}[r.IntN(4)]
		for range 1 + r.IntN(4) {
			line += pieces[r.IntN(len(pieces)>>r.IntN(2))]
		}
		if !gitQuirk.MatchString(strings.TrimRight(line, " ")) {
			lines = append(lines, line)
		}
	}
	return lines
}

// TestAgreesWithGit gives git and us the same tree, with random rules at two levels.
func TestAgreesWithGit(t *testing.T) {
	repo := t.TempDir()
	git := func(input string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), "git", append([]string{"-c", "core.ignoreCase=false", "-c", "core.excludesFile=" + os.DevNull}, args...)...)
		cmd.Dir, cmd.Stdin = repo, strings.NewReader(input)
		cmd.Env = []string{"GIT_CONFIG_NOSYSTEM=1", "HOME=" + repo}
		out, err := cmd.Output()
		// check-ignore exits with 1 if nothing is ignored.
		if err != nil && cmd.ProcessState.ExitCode() != 1 {
			t.Fatalf("this test needs git: %v", err)
		}
		return string(out)
	}
	git("", "init")
	var nodes []string
	for _, dir := range []string{"", "a/", "a/a/", "a/b/", "a/b/a/", "b/"} {
		if dir != "" {
			nodes = append(nodes, dir)
		}
		for _, name := range []string{"ab", "aab", "c.o", "c", "d", "Z", "*", "]", "-", "a ", " ", "!", "#", "é", `\`, "[a"} {
			nodes = append(nodes, dir+name)
		}
	}
	if err := testtree.Write(repo, nodes...); err != nil {
		t.Fatal(err)
	}
	var input strings.Builder
	for _, node := range nodes {
		input.WriteString("./" + strings.TrimSuffix(node, "/") + "\x00")
	}

	r, ignored := rand.New(rand.NewPCG(1, 2)), 0
	rounds := *gitRounds
	for range rounds {
		rules := map[string][]string{}
		for _, dir := range []string{"", "a"} {
			data := []byte(strings.Join(randomRules(r), "\n"))
			err := os.WriteFile(filepath.Join(repo, dir, ".gitignore"), data, 0o600)
			if err == nil {
				rules[dir], err = Lines(data)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		byGit := "\x00" + git(input.String(), "check-ignore", "--no-index", "-z", "--stdin")
		for _, node := range nodes {
			path, dir := strings.CutSuffix(node, "/")
			want := strings.Contains(byGit, "\x00./"+path+"\x00")
			if got := ignoredInWalk(rules, path, dir); got != want {
				t.Fatalf("%q is ignored: %v, but by git: %v, under %q", node, got, want, rules)
			}
			if want {
				ignored++
			}
		}
	}
	if all := rounds * len(nodes); ignored < all/20 || ignored > all/2 {
		t.Errorf("the rules try too little: %d of %d paths were ignored", ignored, all)
	}
}

func ignoredInWalk(rules map[string][]string, path string, dir bool) bool {
	scope, at := (*Filter)(nil).Root(), ""
	for name := range strings.SplitSeq(path, "/") {
		child := strings.TrimPrefix(at+"/"+name, "/")
		var verdict Verdict
		scope, _ = scope.WithGit(at, []byte(strings.Join(rules[at], "\n")))
		if scope, verdict = scope.Judge(child, dir || child != path); verdict != Taken {
			return true
		}
		at = child
	}
	return false
}
