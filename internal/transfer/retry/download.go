package retry

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"io/fs"
)

// Versioned is a reader from Get that knows which version of the object it reads.
// Its download is resumed where it broke. Any other is fetched again from its start
// and compared with what was already delivered.
type Versioned interface {
	// Version differs between any two contents that a name has had, or is empty if unknown.
	Version() string
}

func versionOf(body io.Reader) string {
	if v, ok := body.(Versioned); ok {
		return v.Version()
	}
	return ""
}

type download struct {
	ctx            context.Context
	get            Getter
	name           string
	offset, length int64

	body      io.ReadCloser // nil between a break and the next attempt
	version   string
	delivered int64
	digest    maphash.Hash // of what was delivered, if there is no version
	series    *series
	err       error
}

// Getter is one attempt at a backend's Get.
type Getter func(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error)

func (b *retrying) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	return b.retry.Download(ctx, name, offset, length, b.inner.Get)
}

// Download is get, retried and resumed.
func (r *Retrier) Download(ctx context.Context, name string, offset, length int64, get Getter) (io.ReadCloser, error) {
	d := &download{ctx: ctx, get: get, name: name, offset: offset, length: length, series: r.series(r.opt.Attempts)}
	if err := d.series.run(ctx, d.open); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *download) open() error {
	skip, length := int64(0), d.length
	if d.version != "" {
		skip = d.delivered
	}
	if length >= 0 {
		length -= skip
	}
	body, err := d.get(d.ctx, d.name, d.offset+skip, length)
	if err != nil {
		return err
	}
	if d.delivered == 0 {
		d.version = versionOf(body)
	} else if err := d.checkSame(body); err != nil {
		_ = body.Close()
		return err
	}
	d.body = body
	return nil
}

// checkSame makes sure that body goes on from the bytes that were delivered.
func (d *download) checkSame(body io.Reader) error {
	same := versionOf(body) == d.version
	if d.version == "" {
		var again maphash.Hash
		again.SetSeed(d.digest.Seed())
		n, err := io.Copy(&again, io.LimitReader(body, d.delivered))
		if err != nil {
			return broken(err)
		}
		same = n == d.delivered && again.Sum64() == d.digest.Sum64()
	}
	if !same {
		return fmt.Errorf("%s was replaced while it was being read", d.name)
	}
	return nil
}

// broken keeps a cut transfer from passing for a short object, which would read as damage.
func broken(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return Transient(errors.New("the download broke off: " + err.Error()))
	}
	return err
}

func (d *download) Read(p []byte) (int, error) {
	for d.err == nil {
		if d.body == nil {
			d.err = d.series.run(d.ctx, d.open)
			continue
		}
		n, err := d.body.Read(p)
		if n > 0 {
			d.delivered += int64(n)
			d.series.failures = 0
			if d.version == "" {
				_, _ = d.digest.Write(p[:n])
			}
		}
		switch {
		case err == nil:
			return n, nil
		case err == io.EOF, d.delivered == d.length: // A wrapped EOF is a broken connection.
			d.err = io.EOF
		default:
			_ = d.body.Close()
			d.body = nil
			d.err = d.series.pause(d.ctx, broken(err))
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, d.err
}

func (d *download) Close() error {
	body := d.body
	d.body, d.err = nil, fs.ErrClosed
	if body == nil {
		return nil
	}
	return body.Close()
}
