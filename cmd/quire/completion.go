package main

import (
	"embed"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/app/config"
	"github.com/quire-backup/quire/internal/base/hint"
)

// The scripts ask the program itself, so they never fall behind it.
//
//go:embed completions
var completionScripts embed.FS

func (a *app) completionCommand() *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Usage:     "print the completion script for bash, zsh or fish",
		ArgsUsage: "SHELL",
		UsageText: examples(
			"source <(quire completion bash)",
			`quire completion zsh > "${fpath[1]}/_quire"`,
			"quire completion fish > ~/.config/fish/completions/quire.fish"),
		Action: func(c *cli.Context) error {
			if err := wantArgs(c, 1, 1); err != nil {
				return err
			}
			script, err := completionScripts.ReadFile("completions/quire." + strings.ToLower(c.Args().First()))
			if err != nil {
				return hint.With(usagef("there is no completion for %q", c.Args().First()), "one of: bash, zsh, fish")
			}
			a.document("script", string(script))
			return nil
		},
	}
}

// candidatesCommand gets the words up to the cursor. Where it prints nothing, the shell offers files.
func (a *app) candidatesCommand() *cli.Command {
	return &cli.Command{
		Name:            "__complete",
		Hidden:          true,
		SkipFlagParsing: true,
		Action: func(c *cli.Context) error {
			words := c.Args().Slice()
			if len(words) == 0 {
				words = []string{""}
			}
			before, typed, prefix := words[:len(words)-1], words[len(words)-1], ""
			if flag, value, joined := strings.Cut(typed, "="); joined && isFlag(flag) {
				before, typed, prefix = append(before, flag), value, flag+"="
			}
			for _, candidate := range a.candidates(before, typed) {
				if strings.HasPrefix(candidate, typed) {
					a.linef("%s%s", prefix, candidate)
				}
			}
			return nil
		},
	}
}

func (a *app) candidates(before []string, typed string) []string {
	command := a.root()
	for i, word := range before {
		if sub := command.Command(word); sub != nil && (i > 0 || word != "help") {
			command = sub
		}
	}
	var names []string
	if n := len(before); n > 0 && isFlag(before[n-1]) && takesValueBelow(command, before[n-1]) {
		choices := map[string][]string{"--layout": {"files", "packs"}, "--compression": {"none", "deflate", "zstd"}, "--with": {"systemd", "launchd", "cron"}}
		if !strings.HasPrefix(typed, "@") {
			return choices[before[n-1]]
		}
	}
	switch {
	case strings.HasPrefix(typed, "-") && !slices.Contains(before, "--"):
		for _, flag := range describeFlags(command) {
			names = append(names, flag.names...)
		}
	case len(command.Subcommands) > 0:
		names = commandNames(command)
	case command.Name == "completion":
		names = []string{"bash", "fish", "zsh"}
	case command.Name == "run", command.Name == "schedule":
		names = a.configOrEmpty().JobNames()
	case strings.HasPrefix(typed, "@"):
		for name := range a.configOrEmpty().Vaults {
			names = append(names, "@"+name)
		}
		slices.Sort(names)
	}
	return names
}

func (a *app) configOrEmpty() *config.File {
	file, err := a.Config()
	if err != nil {
		return &config.File{}
	}
	return file
}
