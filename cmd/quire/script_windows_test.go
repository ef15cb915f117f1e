package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/testtree"
)

// needsUnix is a line that uses a shell, a terminal, modes or links.
var needsUnix = regexp.MustCompile(`(?m)^(! )?((exec|exits \d+) (sh|tar|env|grep|ls|chmod) |(chmod|symlink|ttyin) |.*--stdin-command)`)

// scriptDir has the scripts that mean something on Windows, each up to its first line that does not.
func scriptDir(t *testing.T) string {
	dir := t.TempDir()
	for name := range strings.FieldsSeq("backup copy creation damage doctor filters forget history passphrase pins stream tar usage") {
		text := check.Must(os.ReadFile(filepath.Join("testdata", "script", name+".txtar")))
		if at := needsUnix.FindIndex(text); at != nil {
			text = slices.Insert(text, at[0], []byte("stop 'the rest needs Unix'\n")...)
		}
		// No program may have the name of one of the scripts' own commands.
		script := strings.NewReplacer("exec cmp ", "cmp ", "exec cp -a ", "exec copytree ").Replace(string(text))
		check.OK(os.WriteFile(filepath.Join(dir, name+".txtar"), []byte(script), 0o600))
	}
	return dir
}

// standIns do what the scripts ask of "diff -r A B" and "cp -a A B".
func standIns() map[string]func() {
	compare := func() {
		args := os.Args[len(os.Args)-2:]
		if diff := testtree.Compare(args[0], args[1], testtree.Times, testtree.Modes); len(diff) > 0 {
			fmt.Println(diff)
			os.Exit(1)
		}
	}
	return map[string]func(){"diff": compare, "copytree": func() { check.OK(os.CopyFS(os.Args[2], os.DirFS(os.Args[1]))) }}
}
