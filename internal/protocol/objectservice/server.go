package objectservice

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// ServerOptions limits what clients may do. The zero value allows everything.
type ServerOptions struct {
	// ReadOnly refuses every change with backend.ErrDenied.
	ReadOnly bool
	// AppendOnly refuses to delete an object, or to replace it with other bytes.
	AppendOnly bool
	// Quota may be shared between Servers.
	Quota *Quota
	// Buffers may be shared between Servers. The default is 64 MiB for this one alone.
	Buffers *Buffers
	// Claim opens the bytes that a Carrier delivered under ticket; ctx is the request's.
	// They must have arrived in full, and may be removed on Close. The Server checks their
	// size and SHA-256. If they are wrong, or the error is fs.ErrNotExist, the client
	// carries them again. The ticket comes from the client and has not been checked.
	Claim func(ctx context.Context, ticket string) (io.ReadCloser, error)
}

// Server is the object service for one store. It holds unfinished uploads, so it should
// outlive the connections that reach it.
type Server struct {
	store backend.Backend
	opt   ServerOptions

	spools  expiring[*spool]
	uploads expiring[*upload]
	names   nameLocks

	flushing sync.Mutex
	epoch    atomic.Pointer[string]
}

// NewServer serves store, which stays the caller's to close.
func NewServer(store backend.Backend, opt ServerOptions) *Server {
	if opt.Buffers == nil {
		opt.Buffers = NewBuffers(64<<20, "")
	}
	s := &Server{
		store: store, opt: opt,
		spools:  expiring[*spool]{idle: 15 * time.Minute, limit: 256, discard: func(s *spool) { s.discard() }},
		uploads: expiring[*upload]{idle: 6 * time.Hour, limit: 1024, discard: (*upload).abort},
	}
	s.epoch.Store(new(rand.Text()))
	return s
}

// Close discards unfinished uploads.
func (s *Server) Close() error {
	s.spools.dropIdle(0)
	s.uploads.dropIdle(0)
	return nil
}

// request is one call on the service.
type request struct {
	*http.Request
	args  *arguments
	reply http.ResponseWriter
}

func (s *Server) route(r *http.Request) (handle func(request) error, writes bool) {
	switch r.Method + " " + r.URL.Path {
	case "GET /v1/object":
		return s.get, false
	case "GET /v1/list":
		return s.list, false
	case "GET /v1/leftovers":
		return s.leftovers, false
	case "POST /v1/flush":
		return s.flush, false
	case "PUT /v1/object":
		return s.put, true
	case "PUT /v1/slice":
		return s.slice, true
	case "POST /v1/upload":
		return s.begin, true
	case "PUT /v1/part":
		return s.part, true
	case "POST /v1/commit":
		return s.commit, true
	case "DELETE /v1/upload":
		return s.abort, true
	case "POST /v1/delete":
		return s.delete, true
	case "POST /v1/sweep":
		return s.sweep, true
	case "POST /v1/secure":
		return s.secure, true
	}
	return nil, false
}

// ServeHTTP answers one request of the protocol in the package's comment.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The epoch is read before the work, so a flush that fails meanwhile casts doubt on it.
	w.Header().Set(epochHeader, *s.epoch.Load())
	var err error
	switch handle, writes := s.route(r); {
	case handle == nil:
		err = hint.Errorf(errors.ErrUnsupported, "the server does not know %s %.60q: one end needs a newer Quire", r.Method, r.URL.Path)
	case writes && s.opt.ReadOnly && r.URL.Path != "/v1/delete" && r.URL.Path != "/v1/sweep":
		err = s.refusal() // deleting and sweeping name each object that they refuse
	default:
		err = handle(request{r, &arguments{Values: r.URL.Query()}, w})
	}
	if err != nil {
		WriteError(w, err)
	}
}

// refusal is why nothing may be removed or replaced, or nil.
func (s *Server) refusal() error {
	switch {
	case s.opt.ReadOnly:
		return hint.Errorf(backend.ErrDenied, "the server is read-only")
	case s.opt.AppendOnly:
		return hint.With(hint.Errorf(backend.ErrDenied, "the host is append-only"),
			"it never deletes or replaces an object; its owner can lift that for a while")
	}
	return nil
}

// stream sends a body whose trailer says whether it is complete.
func (r request) stream(write func(io.Writer) error) error {
	r.reply.Header().Set("Trailer", resultTrailer)
	r.reply.Header().Set("Content-Type", "application/octet-stream")
	r.reply.WriteHeader(http.StatusOK)
	result := []byte(resultOK)
	if err := write(r.reply); err != nil {
		wire, _ := toWire(err)
		wire.Message, wire.Failed = Printable(wire.Message), nil
		result, _ = json.Marshal(wire) // strings always encode
	}
	r.reply.Header().Set(resultTrailer, string(result))
	return nil
}

func (s *Server) get(r request) error {
	name, offset, length := r.args.name(), r.args.number("offset", 0, math.MaxInt64), r.args.number("length", -1, math.MaxInt64)
	if r.args.err != nil {
		return r.args.err
	}
	body, err := s.store.Get(r.Context(), name, offset, length)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	return r.stream(func(w io.Writer) error {
		// Most objects are small, and a large one is worth larger frames.
		if _, err := io.CopyN(w, body, 64<<10); err != nil {
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
		_, err := io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{body}, make([]byte, 256<<10))
		return err
	})
}

func (s *Server) list(r request) error {
	prefix := r.args.prefix()
	if r.args.err != nil {
		return r.args.err
	}
	return r.stream(func(w io.Writer) error {
		for object, err := range s.store.List(r.Context(), prefix) {
			if err == nil {
				_, err = io.WriteString(w, formatRow(backend.Leftover{Object: object}))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Server) leftovers(r request) error {
	prefix := r.args.prefix()
	if r.args.err != nil {
		return r.args.err
	}
	return r.stream(func(w io.Writer) error {
		return s.store.Sweep(r.Context(), prefix, func(l backend.Leftover) bool {
			_, _ = io.WriteString(w, formatRow(l)) // if this fails, so does the trailer
			return false
		})
	})
}

// lines reads a batch from the request's body.
func (r request) lines() ([]string, error) {
	var lines []string
	scanner := bufio.NewScanner(http.MaxBytesReader(r.reply, r.Body, batchRows*4096))
	for scanner.Scan() {
		if lines = append(lines, scanner.Text()); len(lines) > batchRows {
			return nil, invalid("a batch has at most %d rows", batchRows)
		}
	}
	if err := scanner.Err(); err != nil {
		return nil, invalid("reading a batch: %v", err)
	}
	return lines, nil
}

func (s *Server) delete(r request) error {
	names, err := r.lines()
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := contract.CheckName(name); err != nil {
			return err
		}
	}
	return s.remove(r.Context(), names, func() error { return s.store.Delete(r.Context(), names...) })
}

// sweep removes only leftovers that are still just as the client was shown them.
func (s *Server) sweep(r request) error {
	prefix := r.args.prefix()
	rows, err := r.lines()
	if err := errors.Join(r.args.err, err); err != nil {
		return err
	}
	chosen := map[string]bool{}
	var names []string
	for _, row := range rows {
		l, err := parseRow(row)
		if err != nil {
			return err
		}
		chosen[formatRow(l)] = true
		names = append(names, l.Name)
	}
	return s.remove(r.Context(), names, func() error {
		return s.store.Sweep(r.Context(), prefix, func(l backend.Leftover) bool { return chosen[formatRow(l)] })
	})
}

// remove flushes at once, since a client has no way to check a removal after a restart.
func (s *Server) remove(ctx context.Context, names []string, do func() error) error {
	if refusal := s.refusal(); refusal != nil && len(names) > 0 {
		refused := &backend.DeleteError{Failed: map[string]error{}}
		for _, name := range names {
			refused.Failed[name] = refusal
		}
		return refused
	}
	err := do()
	s.opt.Quota.freed()
	if _, flushErr := s.flushStore(ctx); flushErr != nil {
		return flushErr
	}
	return err
}

func (s *Server) flush(r request) error {
	epoch, err := s.flushStore(r.Context())
	r.reply.Header().Set(epochHeader, epoch)
	return err
}

// flushStore starts a new epoch after a failure: a system that could not write some pages
// may drop them, and report success the next time.
func (s *Server) flushStore(ctx context.Context) (epoch string, err error) {
	s.flushing.Lock()
	defer s.flushing.Unlock()
	if !s.opt.ReadOnly {
		if err = s.store.Flush(context.WithoutCancel(ctx)); err != nil {
			s.epoch.Store(new(rand.Text()))
		}
	}
	return *s.epoch.Load(), err
}

// nameLocks lets one writer at a time check an object and then replace it.
type nameLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{}
}

func (l *nameLocks) lock(name string) (unlock func()) {
	// Some file systems ignore case, and dots at the end of an element.
	key := strings.ToLower(strings.ReplaceAll(name, ".", ""))
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.held[key] != nil {
		released := l.held[key]
		l.mu.Unlock()
		<-released
		l.mu.Lock()
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	released := make(chan struct{})
	l.held[key] = released
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.held, key)
		close(released)
	}
}
