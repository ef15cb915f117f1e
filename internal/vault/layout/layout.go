// Package layout says what the engine needs from a place to keep file contents.
// The packages below it are the two that exist.
package layout

import (
	"context"
	"io"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/cache"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/trust"
	"github.com/quire-backup/quire/internal/vault/tuning"
)

// Vault is what a layout gets from the engine for the length of one job.
type Vault struct {
	Backend     backend.Backend
	Limiter     *inflight.Limiter
	Ring        *crypt.Keyring
	IndexBlocks *crypt.Blocks
	Judge       *trust.Judge
	Cache       *cache.Cache
	Pages       manifest.Source
	Health      *ledger.Health
	Tuning      tuning.Values
	// MayArchive is set if the store may archive contents, and Archives if it does so with new ones.
	MayArchive, Archives bool
	// Adopted is told of each object that a backup builds on although it has no revision's word for it.
	Adopted func(name string)
}

// Layout stores and fetches contents for one job. Entries come with the name of their
// folder, and are always files.
type Layout interface {
	NewWriter(ctx context.Context, opt WriteOptions) Writer
	NewReader(folder string) Reader
	// NewAuditor starts judging what a backup may carry over. Avoid, which may be nil, is
	// true of objects that it must not. With listing false, the layout may take it that
	// only what is recorded as damaged is missing.
	NewAuditor(ctx context.Context, avoid ledger.Keys, listing bool) (Auditor, error)
	NewVerifier(ctx context.Context, opt VerifyOptions) (Verifier, error)
	NewCollector(ctx context.Context) (Collector, error)
	// Units tells unit of each stored thing that a file is made of, with its size or else 0.
	// Sizes tells of the size of every thing that may have been given with 0.
	Units(ctx context.Context, folder string, e *manifest.Entry, unit func(id manifest.ID, storedSize int64)) error
	Sizes(ctx context.Context, unit func(id manifest.ID, storedSize int64)) error
	// Objects tells each of the objects from which a file is read, perhaps more than once.
	Objects(ctx context.Context, folder string, e *manifest.Entry, each func(name string)) error
	// Open gives random access to one file. The result is safe for concurrent use.
	Open(ctx context.Context, folder string, e *manifest.Entry) (io.ReaderAt, error)
	// Deduplicates reports whether a Writer finds by itself the contents that the vault holds.
	Deduplicates() bool
	Close()
}

// WriteOptions is what a Writer needs to know.
type WriteOptions struct {
	Folder      string
	Compression crypt.Compression
	// Lease is called before anything is written or adopted, and returns what is condemned.
	Lease func(context.Context) (ledger.Keys, error)
	// Pages takes long lists of pieces.
	Pages manifest.Sink
}

// MayBeArchived is false of a job's configuration, which is small, and which a new machine reads before it restores anything.
func (o WriteOptions) MayBeArchived() bool { return !manifest.IsJobFolder(o.Folder) }

// Writer stores contents.
type Writer interface {
	// NewBatch may be called from any goroutine.
	NewBatch() Batch
	// Close sends what is left. After it and a Flush of the backend, all is durable.
	Close() error
	// Wait returns once no upload is in flight.
	Wait() error
}

// MaxWhole is the largest file that is given to a Batch in one piece.
const MaxWhole = 4 << 20

// Batch stores neighbouring files. It belongs to one goroutine.
type Batch interface {
	// Add stores data, whose size and SHA-256 are in e. It does not keep data.
	Add(e *manifest.Entry, data []byte) error
	// Stream stores what src yields: at most e.Size bytes, unless the layout deduplicates.
	// It sets e's Size and SHA256. If src fails, nothing refers to what was read.
	Stream(e *manifest.Entry, src *Stream) error
	// Finish must be called, even after an error. Every entry then has its Content.
	Finish() error
	// Sent waits until a listing could show whether the batch's contents were stored.
	Sent() error
}

// Fetcher gives the contents of files.
type Fetcher interface {
	// Fetch starts fetching files and returns at once. Batches share one bounded buffer
	// that is filled in the order of these calls, so call it from one goroutine, and
	// start reading batches in that order too.
	Fetch(ctx context.Context, files []*manifest.Entry) Fetched
}

// Fetched yields the contents of the files of one Fetch, in order.
type Fetched interface {
	// Next writes the next file's contents to w and checks their size and SHA-256.
	// After an error the bytes written are worthless, and Next moves on to the next file.
	Next(w io.Writer) error
	// Close releases the batch, read or not.
	Close()
}

// Forgiving is a Batch that gives each file an object of its own, and so can do without one.
type Forgiving interface {
	Batch
	// Forgive, called before anything is added, lets the job go on past an object that the
	// store will not take. Again says that these files are having their second try.
	Forgive(again bool)
	// Rejected has, once Sent has returned, the entries that were not stored.
	Rejected() map[*manifest.Entry]Rejection
}

// Rejection is why a file was not stored, and whether a second try might do better.
type Rejection struct {
	Err   error
	Again bool
}

// Reader fetches the files of one folder.
type Reader interface {
	Fetcher
	// Expect announces a file before any Fetch, so that what several files share is fetched once.
	Expect(ctx context.Context, e *manifest.Entry) error
	Close()
}

// Auditor reports whether a file's contents are in the vault, as far as is known.
type Auditor func(ctx context.Context, folder string, e *manifest.Entry) (bool, error)

// VerifyOptions says how closely a Verifier looks.
type VerifyOptions struct {
	// Examine, if set, picks the objects that are read and authenticated.
	Examine func(name string) bool
	// Read is told of the bytes that were.
	Read func(bytes int64)
	// Archived is told of those that were picked and are archived, from any goroutine.
	Archived func(backend.Object)
	// Used, if set, is told of the objects that files refer to.
	Used func(name string)
}

// Verifier checks contents in two passes: Visit every file, Finish, and if anything
// is wrong ask for each file's Fault.
type Verifier interface {
	Visit(ctx context.Context, folder string, e *manifest.Entry) error
	// Finish adds what is damaged to damage.
	Finish(ctx context.Context, damage ledger.Damage) (Findings, error)
	// Fault returns the damage that keeps a file from being restored, or nil, or some other failure.
	Fault(ctx context.Context, folder string, e *manifest.Entry) error
}

// Findings is the outcome of a Verifier's first pass.
type Findings struct {
	Objects, Bytes int64
	// Unknown counts the archived packs of which only the size could be checked.
	Unknown int
	// Damaged has the objects that are missing or not as they were written.
	Damaged map[string]error
}

// Space is a set of objects of which a prune may remove some.
type Space interface {
	// Favour says that what has been marked so far is the newest revisions, in the order of a restore.
	Favour()
	// Plan returns the objects to remove, given what has been marked.
	Plan(ctx context.Context, policy packfile.Policy) ([]packfile.Waste, error)
	// Rewrite copies out what is in use in the named objects, and returns the damage that it met.
	Rewrite(ctx context.Context, names []string) ([]error, error)
	// Needed returns those of going that must stay after all, given what has been marked by now.
	Needed(ctx context.Context, going map[string]bool, unchanged packfile.Unchanged) (map[string]bool, error)
	// Whole reports whether no damage that is on record still matters.
	Whole() bool
	// LacksAPiece reports whether something in use has no known place, so that any of the objects may hold it.
	LacksAPiece() bool
}

// Collector is the Space of a layout's contents.
type Collector interface {
	Space
	// Mark notes that a file is in use.
	Mark(ctx context.Context, folder string, e *manifest.Entry) error
}
