// Package sftp keeps a vault on any machine that ssh can reach.
//
// It runs the system's ssh, so keys, agents, jump hosts and known_hosts work as they are
// set up. The host's key is always checked. The vault's files are those that package local writes.
package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/sftp"
)

// Config says where a vault is. Host and Path are required.
type Config struct {
	// Host is a name, an address, or an alias from ssh's configuration, which also
	// supplies User and Port if they are not set.
	Host, User string
	Port       int
	// Path is absolute, or relative to the account's home.
	Path string
	// Command is a command line to run in place of ssh. The default is QUIRE_SSH_COMMAND.
	Command string
}

// ParseURL reads sftp://user@host:port/path. A path that starts with /~/ is in the account's home.
func ParseURL(u *url.URL) (Config, error) {
	cfg := Config{Host: u.Hostname(), User: u.User.Username(), Path: u.Path}
	_, hasPassword := u.User.Password()
	switch {
	case hasPassword:
		return Config{}, errors.New("a password does not belong in the vault's address; ssh asks for it, or uses a key")
	case u.Scheme != "sftp", u.Path == "", u.Fragment != "":
		return Config{}, hint.With(errors.New("the vault's address is not of the form sftp://user@host:port/path"),
			"for a directory in the account's home, write sftp://user@host/~/vault")
	case u.RawQuery != "":
		return Config{}, hint.With(errors.New("sftp:// has no options"), "ssh's own go in ~/.ssh/config, or in QUIRE_SSH_COMMAND")
	case u.Port() != "":
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if cfg.Port = int(port); err != nil || port == 0 {
			return Config{}, fmt.Errorf("%.20s is not a port", u.Port())
		}
	}
	if rest, ok := strings.CutPrefix(u.Path+"/", "/~/"); ok {
		cfg.Path = cmp.Or(strings.Trim(rest, "/"), ".")
	}
	if strings.HasPrefix(strings.TrimLeft(cfg.Path, "/"), "~") {
		return Config{}, hint.With(errors.New(`the vault would be in a directory whose name starts with "~", since only /~/ stands for a home`),
			"write sftp://user@host/~/vault, or the whole path; if that name is meant, put ./ before it")
	}
	return cfg, cfg.check()
}

// Neither may pass for an option, or mean anything to a shell: ssh puts both into a ProxyCommand.
var (
	hostName = regexp.MustCompile(`^(\w[\w.-]*|[[:xdigit:]:]*:[[:xdigit:]:.]*(%\w+)?)$`)
	userName = regexp.MustCompile(`^([\pL\pN_][\pL\pN_.@+=,#\\-]*)?$`)
)

func (cfg Config) check() error {
	switch {
	case !hostName.MatchString(cfg.Host):
		return fmt.Errorf("%.70q is not a host's name", cfg.Host)
	case !userName.MatchString(cfg.User):
		return hint.With(fmt.Errorf("%.70q is not a user's name", cfg.User), "an unusual one can go in ~/.ssh/config")
	case cfg.Path == "", strings.ContainsFunc(cfg.Path, unicode.IsControl):
		return errors.New("the vault's path on the server is empty or holds a control character")
	}
	return nil
}

// Open logs in and returns the backend for cfg. The directory is not created until the first write.
// Whenever ssh has to be run again, it gets the environment as it is now.
func Open(ctx context.Context, cfg Config) (backend.Backend, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	command := strings.TrimSpace(cmp.Or(cfg.Command, os.Getenv("QUIRE_SSH_COMMAND")))
	return sftp.Open(ctx, sftp.Server{User: cfg.User, Host: cfg.Host, Port: cfg.Port, Command: command, Env: os.Environ()}, cfg.Path)
}
