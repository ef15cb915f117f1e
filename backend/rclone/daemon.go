package rclone

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/child"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

// alias is what rclone calls the vault, so that no path needs quoting in a URL.
const alias = "quirevault:"

// daemon is a running rclone.
type daemon struct {
	process           *child.Process
	address, password string
	client            *http.Client
}

var (
	listening = regexp.MustCompile(`Serving remote control on \[?(http://127\.0\.0\.1:\d+/)`)
	// Any of rclone's flags can be set by a variable. These would have it skip files, report
	// what it has not done, listen elsewhere, or keep quiet about where it listens.
	unwanted = regexp.MustCompile(`(?i)^RCLONE_(RC|DRY_RUN|INTERACTIVE|IGNORE_|UPDATE|IMMUTABLE|INPLACE|NO_CHECK_DEST|SIZE_ONLY|` +
		`(COMPARE|COPY)_DEST|BACKUP_DIR|SUFFIX|NAME_TRANSFORM|(IN|EX)CLUDE|FILTER|FILES_FROM|HASH_FILTER|METADATA_(IN|EX|FIL)|` +
		`(MIN|MAX)_(AGE|SIZE|DEPTH|DURATION)|LOG_|USE_JSON_LOG|SYSLOG|QUIET|VERBOSE|PROGRESS|DUMP)`)
)

func start(ctx context.Context, remote string) (*daemon, error) {
	// "rcd" would outlive a program that is killed. This command waits for the end of its input instead.
	command, err := child.Program("rclone", "md5sum", "--rc", "--rc-addr", "127.0.0.1:0", "--rc-serve")
	if errors.Is(err, exec.ErrNotFound) {
		return nil, hint.With(errors.New("an rclone: vault needs the program rclone, which was not found"), "install it, and put it on PATH")
	}
	if err != nil {
		return nil, err
	}
	d := &daemon{password: rand.Text(), client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true}}}
	command.Env = append(slices.DeleteFunc(os.Environ(), unwanted.MatchString),
		"RCLONE_CONFIG_QUIREVAULT_TYPE=alias", "RCLONE_CONFIG_QUIREVAULT_REMOTE="+remote,
		"RCLONE_RC_USER=quire", "RCLONE_RC_PASS="+d.password, "RCLONE_ASK_PASSWORD=false",
		// A transfer may take hours, and rclone has its own watch on a remote that stands still.
		"RCLONE_RC_SERVER_READ_TIMEOUT=1000h", "RCLONE_RC_SERVER_WRITE_TIMEOUT=1000h", "RCLONE_RC_JOB_EXPIRE_DURATION=5s", "RCLONE_RC_JOB_EXPIRE_INTERVAL=5s",
		"RCLONE_IGNORE_TIMES=true", "RCLONE_USE_SERVER_MODTIME=true", "RCLONE_PARTIAL_SUFFIX="+tempMark)
	if d.process, err = child.Start(command); err != nil {
		return nil, err
	}
	for deadline := time.After(2 * time.Minute); err == nil; {
		if m := listening.FindStringSubmatch(d.process.Said()); m != nil {
			d.address = m[1]
			return d, nil
		}
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			err = ctx.Err()
		case <-d.process.Ended:
			err = d.ended()
		case <-deadline:
			err = fmt.Errorf("rclone did not get ready: %.300s", d.process.LastWords(1))
		}
	}
	d.stop()
	return nil, err
}

func (d *daemon) ended() error { return fmt.Errorf("rclone has ended: %.300s", d.process.LastWords(1)) }

func (d *daemon) stop() {
	d.client.CloseIdleConnections()
	// It may have a renewed token to save.
	d.process.Stop(5 * time.Second)
}

func (d *daemon) send(ctx context.Context, method, path, byteRange string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, d.address+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.SetBasicAuth("quire", d.password)
	request.Header.Set("Content-Type", "application/json")
	if byteRange != "" {
		request.Header.Set("Range", byteRange)
	}
	select {
	case <-d.process.Ended:
		return nil, d.ended() // Another program may have its port by now.
	default:
	}
	reply, err := d.client.Do(request)
	if err != nil {
		return nil, retry.Transient(errors.New("cannot talk to rclone: " + err.Error()))
	}
	return reply, nil
}

type params map[string]any

// call makes one request of the interface, and decodes the reply into out unless that is nil.
func (d *daemon) call(ctx context.Context, method string, in params, out any) error {
	// Without a group, each call would leave statistics of its own behind.
	in["_group"] = "quire"
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	reply, err := d.send(ctx, http.MethodPost, method, "", body)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return failureOf(reply)
	}
	if out == nil {
		out = new(struct{})
	}
	if err := json.NewDecoder(reply.Body).Decode(out); err != nil {
		return retry.Transient(errors.New("rclone's reply broke off: " + err.Error()))
	}
	_, _ = io.Copy(io.Discard, reply.Body) // The connection can then be used again.
	return nil
}
