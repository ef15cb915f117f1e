// Package info reads and writes the text files of protocol v3's programs:
// transfer.info, me.info, priv.key and port.info.
package info

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/textfile"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// DefaultPort is the port of a server that has no port.info.
const DefaultPort = 1256

const maxFileSize = 64 << 10

// readLines returns the lines that are not blank, without the space around them.
func readLines(path string) ([]string, error) {
	text, err := textfile.Read(path, maxFileSize)
	var lines []string
	// Old DOS tools end a file with Ctrl-Z.
	for line := range strings.Lines(strings.TrimSuffix(text, "\x1a")) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return lines, err
}

// Transfer is what transfer.info asks for.
type Transfer struct {
	Address, User, Path string
}

// ReadTransfer reads transfer.info.
func ReadTransfer(path string) (Transfer, error) {
	const advice = "it needs three lines: the server as ip:port, a user name, and the path of one file"
	lines, err := readLines(path)
	if err != nil {
		return Transfer{}, hint.With(err, advice)
	}
	t, err := parseTransfer(lines)
	if err != nil {
		return Transfer{}, hint.With(fmt.Errorf("%s: %w", path, err), advice)
	}
	return t, nil
}

func parseTransfer(lines []string) (Transfer, error) {
	if len(lines) != 3 {
		return Transfer{}, fmt.Errorf("expected 3 lines and found %d", len(lines))
	}
	host, port, err := net.SplitHostPort(lines[0])
	if host = strings.TrimSpace(host); err != nil || host == "" {
		return Transfer{}, fmt.Errorf("%.100q is not ip:port", lines[0])
	}
	number, err := parsePort(strings.TrimSpace(port))
	if err != nil {
		return Transfer{}, err
	}
	t := Transfer{net.JoinHostPort(host, strconv.Itoa(number)), lines[1], lines[2]}
	// Explorer's "Copy as path" adds quotes.
	if len(t.Path) > 2 && t.Path[0] == '"' && t.Path[len(t.Path)-1] == '"' {
		t.Path = t.Path[1 : len(t.Path)-1]
	}
	return t, wire.CheckUserName(t.User)
}

// ReadPort reads port.info.
func ReadPort(path string) (int, error) {
	lines, err := readLines(path)
	if err != nil {
		return 0, err
	}
	port, err := 0, errors.New("expected one line, with a port")
	if len(lines) == 1 {
		port, err = parsePort(lines[0])
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	return port, nil
}

func parsePort(text string) (int, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("%.20q is not a port from 1 to 65535", text)
	}
	return int(port), nil
}
