package sftp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/transfer/child"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// Server is an account that ssh can reach. Its fields have been checked.
type Server struct {
	User, Host string
	Port       int
	// Command is a command line to use in place of ssh, or "".
	Command string
	// Env is ssh's environment.
	Env []string

	// options are those that this host's settings call for.
	options []string
}

func (s *Server) start(first []string, last ...string) (*child.Process, error) {
	// As in sftp(1): what is set up for a login must not get in the way.
	args := slices.Concat(first, s.options, []string{"-x", "-a", "-T", "-o", "ClearAllForwardings=yes", "-o", "PermitLocalCommand=no",
		"-o", "RemoteCommand=none", "-o", "NoHostAuthenticationForLocalhost=no"})
	if s.Port != 0 {
		args = append(args, "-p", strconv.Itoa(s.Port))
	}
	if s.User != "" {
		args = append(args, "-l", s.User)
	}
	args = slices.Concat(args, []string{"--", s.Host}, last)
	command, err := child.Program("ssh", args...)
	if s.Command != "" {
		command, err = child.Line(s.Command, args...)
	}
	if errors.Is(err, exec.ErrNotFound) {
		return nil, hint.With(errors.New("an sftp:// vault needs the program ssh, which was not found"),
			"install OpenSSH's client, or name one in QUIRE_SSH_COMMAND")
	}
	if err != nil {
		return nil, err
	}
	command.Env = s.Env
	return child.Start(command)
}

// settings asks ssh what it would use for this host. It is empty if the program cannot say.
func (s *Server) settings(ctx context.Context) (map[string]string, error) {
	p, err := s.start([]string{"-G"})
	if err != nil {
		return nil, err
	}
	defer p.Stop(0)
	_ = p.In.Close()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	defer context.AfterFunc(ctx, func() { p.Stop(0) })()
	text, _ := io.ReadAll(io.LimitReader(p.Out, 1<<20)) // It fails only when ctx has ended.
	found := map[string]string{}
	for line := range strings.Lines(string(text)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		found[key] = value
	}
	return found, ctx.Err()
}

// trustsAnyone is true of settings under which ssh goes on with a key that it has not seen before, every time.
func trustsAnyone(settings map[string]string) bool {
	strict, file := settings["stricthostkeychecking"], strings.ToLower(settings["userknownhostsfile"])
	return slices.Contains([]string{"false", "no", "off"}, strict) ||
		strict == "accept-new" && slices.Contains([]string{"/dev/null", "nul", "none"}, file)
}

// prepare makes sure that host keys will be checked. It leaves a stricter setting alone.
func (s *Server) prepare(ctx context.Context) error {
	settings, err := s.settings(ctx)
	if settings["connecttimeout"] == "none" {
		s.options = append(s.options, "-o", "ConnectTimeout=30")
	}
	if err != nil || settings["stricthostkeychecking"] != "" && !trustsAnyone(settings) {
		return err
	}
	s.options = append(s.options, "-o", "StrictHostKeyChecking=ask")
	// Of two values on its command line, ssh takes the first.
	if settings, err = s.settings(ctx); trustsAnyone(settings) {
		return hint.With(errors.New("QUIRE_SSH_COMMAND turns off the check of host keys"),
			"take StrictHostKeyChecking out of it, and accept the server's key once with: %s", s.login())
	}
	return err
}

// login is the command with which a person can try the same connection.
func (s *Server) login() string {
	words := "sftp "
	if s.Port != 0 {
		words += fmt.Sprintf("-P %d ", s.Port)
	}
	host := s.Host
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if s.User != "" {
		host = s.User + "@" + host
	}
	return words + shell.Quote(host)
}

// refusal explains why ssh, which has ended, gave no session.
func (s *Server) refusal(p *child.Process, cause error) error {
	said, last := p.Said(), p.LastWords(2)
	switch {
	case strings.Contains(said, "IDENTIFICATION HAS CHANGED"):
		return hint.With(hint.Errorf(backend.ErrDenied, "the host key of %s is not the one that ssh knows", s.Host),
			"another machine may be answering in its place; to see both keys, run: %s", s.login())
	case strings.Contains(said, "Host key verification failed"):
		return hint.With(hint.Errorf(backend.ErrDenied, "ssh does not know the host key of %s", s.Host), "check and accept it once with: %s", s.login())
	case strings.Contains(last, "Permission denied ("), strings.Contains(said, "Too many authentication failures"):
		return hint.With(hint.Errorf(backend.ErrDenied, "%s refused the login: %.300s", s.Host, p.LastWords(1)),
			"this must work first, and for a scheduled run without asking anything: %s", s.login())
	case strings.Contains(cause.Error(), "packet too long"):
		return hint.With(fmt.Errorf("%s answered with text, not SFTP", s.Host), "a login script there, such as .bashrc, must print nothing")
	case strings.Contains(said, "subsystem request failed"):
		return hint.With(fmt.Errorf("%s has SSH but no SFTP", s.Host), "turn SFTP on in the server's settings")
	case last == "":
		last = "ssh ended or stood still without a word"
	}
	return retry.Transient(hint.With(fmt.Errorf("cannot connect to %s: %.300s", s.Host, last), "to try the connection alone: %s", s.login()))
}
