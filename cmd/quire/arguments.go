package main

import (
	"context"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/quire-backup/quire/internal/base/hint"
)

// call is a command line, sorted out.
type call struct {
	command *cli.Command
	// args are the command's flags, then "--", then its arguments. A command with
	// SkipFlagParsing gets what followed its name, as typed.
	args []string
	help bool
}

// parseCall finds the command in args and gathers its flags from wherever they stand.
func parseCall(root *cli.Command, args []string) (call, error) {
	if len(args) > 0 && args[0] == "--version" {
		args = append([]string{"version"}, args[1:]...)
	}
	command, early := root, []string(nil)
	for len(args) > 0 && len(command.Subcommands) > 0 && args[0] != "--" {
		if isFlag(args[0]) {
			n := 1
			if len(args) > 1 && takesValueBelow(command, args[0]) {
				n = 2
			}
			early, args = append(early, args[:n]...), args[n:]
			continue
		}
		sub := command.Command(args[0])
		if sub == nil && command.Action == nil {
			return call{}, unknownCommand(command, args[0])
		}
		if sub == nil {
			break
		}
		command, args = sub, args[1:]
	}
	args = append(early, args...)
	switch {
	case command.SkipFlagParsing:
		return call{command, args, len(args) == 1 && isHelp(args[0])}, nil
	case command.Action != nil:
		return sortFlags(command, args)
	case slices.ContainsFunc(args, isHelp), command == root && len(args) == 0:
		return call{command: command, help: true}, nil
	}
	return call{}, hint.With(usagef("%q needs a command after it", command.HelpName), "one of: %s", strings.Join(commandNames(command), ", "))
}

func sortFlags(command *cli.Command, args []string) (call, error) {
	var flags, operands []string
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		if arg == "--" {
			operands = append(operands, args...)
			break
		}
		if !isFlag(arg) {
			operands = append(operands, arg)
			continue
		}
		name, value, hasValue := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		flag := findFlag(command.Flags, name)
		switch {
		case flag == nil && isHelp(arg):
			return call{command: command, help: true}, nil
		case flag == nil && isCluster(command, arg):
			for _, letter := range name {
				flags = append(flags, "--"+findFlag(command.Flags, string(letter)).Names()[0])
			}
			continue
		case flag == nil:
			return call{}, unknownFlag(command, name)
		case !hasValue && takesValue(flag):
			if len(args) == 0 {
				return call{}, hint.With(usagef("%s needs a value", arg), "see: %s --help", command.HelpName)
			}
			value, hasValue, args = args[0], true, args[1:]
		}
		// An unset shell variable must not pass for the default.
		if hasValue && value == "" && flag.Names()[0] != "message" {
			return call{}, usagef("%s is empty", dashed(name))
		}
		spelled := "--" + flag.Names()[0]
		if hasValue {
			spelled += "=" + value
		}
		flags = append(flags, spelled)
	}
	return call{command: command, args: slices.Concat(flags, []string{"--"}, operands)}, checkRequired(command, flags)
}

func checkRequired(command *cli.Command, given []string) error {
	for _, flag := range command.Flags {
		name := "--" + flag.Names()[0]
		required, ok := flag.(cli.RequiredFlag)
		if ok && required.IsRequired() && !slices.ContainsFunc(given, func(g string) bool { return g == name || strings.HasPrefix(g, name+"=") }) {
			return hint.With(usagef("%s needs %s", command.HelpName, name), "see: %s --help", command.HelpName)
		}
	}
	return nil
}

func isFlag(arg string) bool { return len(arg) > 1 && arg[0] == '-' }
func isHelp(arg string) bool { return arg == "--help" || arg == "-h" }

// isCluster reports whether arg is several one-letter switches, as in -lR.
func isCluster(command *cli.Command, arg string) bool {
	return !strings.ContainsFunc(arg[1:], func(letter rune) bool {
		flag := findFlag(command.Flags, string(letter))
		return flag == nil || takesValue(flag)
	})
}

func findFlag(flags []cli.Flag, name string) cli.Flag {
	for _, flag := range flags {
		if slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}

func takesValue(flag cli.Flag) bool {
	// A value that says it is boolean may be given with '=' but need not be: --data[=N%].
	if generic, ok := flag.(*cli.GenericFlag); ok {
		optional, ok := generic.Value.(interface{ IsBoolFlag() bool })
		return !ok || !optional.IsBoolFlag()
	}
	documented, ok := flag.(cli.DocGenerationFlag)
	return ok && documented.TakesValue()
}

// takesValueBelow is for a flag that stands before the name of its command.
func takesValueBelow(command *cli.Command, arg string) bool {
	if flag := findFlag(command.Flags, strings.TrimLeft(arg, "-")); flag != nil {
		return takesValue(flag)
	}
	return slices.ContainsFunc(command.Subcommands, func(sub *cli.Command) bool { return takesValueBelow(sub, arg) })
}

func commandNames(parent *cli.Command) []string {
	var names []string
	for _, sub := range parent.VisibleCommands() {
		names = append(names, sub.Name)
	}
	return names
}

func unknownCommand(parent *cli.Command, name string) error {
	err := usagef("there is no command %q", strings.TrimPrefix(parent.HelpName+" "+name, "quire "))
	// People bring these from other backup tools.
	foreign := map[string]string{
		"snapshots": "log", "history": "log", "list": "ls", "check": "verify", "dump": "cat",
		"create": "init", "extract": "restore", "gc": "prune", "stats": "du", "password": "passwd",
	}
	meant := foreign[name]
	if parent.Command(meant) == nil {
		meant = hint.Nearest(name, commandNames(parent))
	}
	if meant != "" {
		return hint.With(err, "did you mean: %s %s", parent.HelpName, meant)
	}
	return hint.With(err, "see: %s --help", parent.HelpName)
}

func unknownFlag(command *cli.Command, name string) error {
	err := usagef("%q has no flag %s", command.HelpName, dashed(name))
	var names []string
	for _, flag := range command.VisibleFlags() {
		names = append(names, flag.Names()[0])
	}
	if meant := hint.Nearest(strings.Replace(name, "password", "passphrase", 1), names); meant != "" {
		return hint.With(err, "did you mean %s?", dashed(meant))
	}
	return hint.With(err, "see: %s --help (a name that starts with '-' goes after --)", command.HelpName)
}

func dashed(name string) string {
	if len(name) == 1 {
		return "-" + name
	}
	return "--" + name
}

// unlimited is wantArgs's most for a command that takes any number.
const unlimited = -1

// wantArgs returns a usage error unless the command got between least and most arguments.
func wantArgs(c *cli.Context, least, most int) error {
	var err error
	switch {
	case c.NArg() < least:
		err = usagef("too few arguments")
	case most != unlimited && c.NArg() > most:
		err = usagef("too many arguments")
	default:
		return nil
	}
	return hint.With(err, "usage: %s", synopsis(c.Command))
}

// taking makes a command's action from a function that needs between least and most arguments.
func taking(least, most int, action func(ctx context.Context, args cli.Args) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, least, most); err != nil {
			return err
		}
		if slices.Contains(c.Args().Slice(), "") {
			return hint.With(usagef("an argument is empty"), "is a shell variable unset?")
		}
		return action(c.Context, c.Args())
	}
}
