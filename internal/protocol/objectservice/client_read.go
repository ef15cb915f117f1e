package objectservice

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/http"
	"net/url"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// checkedBody ends in io.EOF only if the server said that it had sent everything.
type checkedBody struct{ resp *http.Response }

func (b checkedBody) Close() error { return b.resp.Body.Close() }

func (b checkedBody) Read(p []byte) (int, error) {
	n, err := b.resp.Body.Read(p)
	if err == nil {
		return n, nil
	}
	if err != io.EOF { // only a bare EOF is the end of a body
		return n, broken{fmt.Errorf("the transfer broke off: %w", err)}
	}
	switch result := b.resp.Trailer.Get(resultTrailer); result {
	case resultOK:
		return n, io.EOF
	case "":
		return n, broken{errors.New("the transfer ended early")}
	default:
		return n, parseError([]byte(result), result)
	}
}

// Get implements backend.Backend.
func (c *Client) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if err := contract.CheckName(name); err != nil {
		return nil, err
	}
	d := &download{ctx: ctx, client: c, name: name, offset: offset, left: max(length, -1)}
	if err := c.retry(ctx, d.open); err != nil {
		return nil, err
	}
	return d, nil
}

// overlap is how much a resumed download reads again, to tell that the object is the same one.
const overlap = 4096

// download is a read that carries on where a broken connection left it.
type download struct {
	ctx          context.Context
	client       *Client
	name         string
	offset, left int64
	tail         []byte
	body         io.ReadCloser
	err          error
}

func (d *download) open() error {
	back, length := int64(len(d.tail)), d.left
	if length >= 0 {
		length += back
	}
	query := url.Values{"name": {d.name}, "offset": decimal(d.offset - back), "length": decimal(length)}
	resp, err := d.client.open(d.ctx, call{method: http.MethodGet, path: "object", query: query}) //nolint:bodyclose // closed as d.body
	if err != nil {
		return err
	}
	d.body = checkedBody{resp}
	again, err := io.ReadAll(io.LimitReader(d.body, back))
	if err == nil && !bytes.Equal(again, d.tail) {
		err = fmt.Errorf("%s was replaced while it was being read", d.name)
	}
	if err != nil {
		d.hangUp()
	}
	return err
}

func (d *download) Read(p []byte) (n int, err error) {
	if d.err != nil {
		return 0, d.err
	}
	d.err = d.client.retry(d.ctx, func() error {
		if d.body == nil {
			if err := d.open(); err != nil {
				return err
			}
		}
		if n, err = d.body.Read(p); transient(err) {
			if d.hangUp(); n > 0 {
				return nil
			}
		}
		return err
	})
	if d.left >= 0 {
		if int64(n) > d.left {
			d.err = fmt.Errorf("the server sent more of %s than was asked for", d.name)
			return 0, d.err
		}
		d.left -= int64(n)
	}
	d.offset += int64(n)
	d.tail = append(d.tail, p[max(0, n-overlap):n]...)
	d.tail = d.tail[max(0, len(d.tail)-overlap):]
	return n, d.err
}

func (d *download) hangUp() {
	if d.body != nil {
		_ = d.body.Close() // nothing more is wanted of it
		d.body = nil
	}
}

func (d *download) Close() error {
	d.hangUp()
	d.err = fs.ErrClosed
	return nil
}

// List implements backend.Backend.
func (c *Client) List(ctx context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		if err := c.rows(ctx, "list", prefix, func(l backend.Leftover) bool { return yield(l.Object, nil) }); err != nil {
			yield(backend.Object{}, err)
		}
	}
}

// rows shows each row of a listing once, however often it has to start again.
func (c *Client) rows(ctx context.Context, path, prefix string, show func(backend.Leftover) bool) error {
	seen := map[[16]byte]struct{}{}
	stopped := false
	return c.retry(ctx, func() error {
		resp, err := c.open(ctx, call{method: http.MethodGet, path: path, query: url.Values{"prefix": {prefix}}})
		if err != nil {
			return err
		}
		defer func() { _ = resp.Body.Close() }()
		for lines := bufio.NewReaderSize(checkedBody{resp}, maxRow); !stopped; {
			line, err := lines.ReadSlice('\n')
			if errors.Is(err, io.EOF) {
				if len(line) == 0 {
					return nil
				}
				err = errors.New("the listing ends in the middle of a row")
			}
			if err != nil {
				return err
			}
			row, err := parseRow(strings.TrimSuffix(string(line), "\n"))
			if err != nil {
				return err
			}
			if path == "list" {
				line = []byte(row.Name) // one object may have several leftovers, but only one row
			}
			sum := sha256.Sum256(line)
			if _, again := seen[[16]byte(sum[:])]; !again {
				seen[[16]byte(sum[:])] = struct{}{}
				stopped = !show(row)
			}
		}
		return nil
	})
}
