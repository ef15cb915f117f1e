package watch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/scratchvault"
	"github.com/quire-backup/quire/internal/dev/testtree"
	"github.com/quire-backup/quire/sync"
)

// scene is a watcher of one source, with real events and a real vault.
type scene struct {
	*testing.T
	*Watcher
	vault  *scratchvault.Vault
	source string
	rules  sync.BackupOptions
	// absent fails the backups as an unplugged disk would.
	absent atomic.Bool
	// Of the last backup: the directories that it listed, how often the top one, and whether it was given paths.
	entered, scans atomic.Int64
	guided         atomic.Bool
	rounds         atomic.Int64
	latest         atomic.Pointer[sync.BackupResult]
	warning        atomic.Pointer[error]
	failure        error
}

func newScene(t *testing.T, layout string) *scene {
	s := &scene{T: t, vault: scratchvault.New(t, layout, 8)}
	s.source, s.rules = s.vault.Path("source"), sync.BackupOptions{PinFor: -1, AllowEmpty: true}
	s.vault.Write("source/sub/file: text", "source/other/file: text")
	s.Watcher = &Watcher{Sources: []string{s.source}, Vaults: []string{"vault"}, Settle: 20 * time.Millisecond, Warn: func(err error) { s.warning.Store(&err) }}
	s.Backup = func(_ context.Context, _ string, guide Guide) error {
		if s.rounds.Add(1); s.absent.Load() {
			return sync.ErrNoVault
		}
		opt := s.rules
		tell := guide(s.source, &opt)
		enter := opt.Entering
		s.entered.Store(0)
		s.scans.Store(0)
		s.guided.Store(opt.Since != "")
		opt.Entering = func(dir string) {
			if s.entered.Add(1); dir == "" {
				s.scans.Add(1)
			}
			enter(dir)
		}
		result, err := s.vault.Backup(s.vault.Context, s.source, opt)
		tell(result, err)
		if s.failure = err; err == nil {
			s.latest.Store(&result)
		}
		return err
	}
	return s
}

func (s *scene) await(what string, done func() bool) {
	s.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("gave up waiting until %s", what)
		}
	}
}

// run watches until the test ends. It returns once the source's files are backed up.
func (s *scene) run(files int64) {
	ctx, stop := context.WithCancel(s.Context())
	ended := make(chan error)
	go func() { ended <- s.Watcher.Run(ctx) }()
	s.Cleanup(func() {
		if stop(); !errors.Is(<-ended, context.Canceled) {
			s.Error("the watch had ended by itself")
		}
	})
	s.awaitFiles(files)
}

func (s *scene) awaitFiles(n int64) {
	s.Helper()
	s.await(fmt.Sprint("a revision has ", n, " files"), func() bool { r := s.latest.Load(); return r != nil && r.Revision.Files == n })
}

// step makes one round, once all the events so far have been read.
func (s *scene) step(n int) sync.BackupResult {
	s.Helper()
	last := fmt.Sprint("last", n)
	s.vault.Write("source/" + last + ": the last event")
	s.await("the events are read", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.sources[s.source].pending["vault"].paths[last]
	})
	s.mustRound()
	return *s.latest.Load()
}

func (s *scene) mustRound() {
	s.Helper()
	if failed, _, err := s.round(s.Context()); failed || err != nil {
		s.Fatalf("the backup failed: %v", cmp.Or(err, s.failure))
	}
}

func TestRevisionsEqualThoseOfAFullBackup(t *testing.T) {
	for seed := range uint64(8) {
		layout, tree := []string{sync.Files, sync.Packs}[seed%2], testtree.Options{Nodes: 120, MaxSize: 3000, Plain: seed < 2}
		linked := seed >= 6 // A hard link near a change brings a full scan.
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s, random := newScene(t, layout), rand.New(rand.NewPCG(seed, 0))
			s.rules.Exclude, s.rules.ExcludeLargerThan, s.rules.ExcludeIfPresent = []string{"*.tmp"}, 2900, []string{".nobackup"}
			wild := filepath.Join(s.source, "wild")
			check.OK(testtree.Build(wild, seed, tree))
			if !linked {
				unlinkTwins(wild)
			}
			s.start()
			defer s.sources[s.source].events.Close()
			s.mustRound()
			partial := 0
			for n := range 25 {
				edits := check.Must(testtree.Edit(wild, seed<<8+uint64(n), 1+random.IntN(6), tree))
				if edits = append(edits, s.editRules(random, n)); !linked {
					unlinkTwins(wild)
				}
				got := s.step(n)
				if s.scans.Load() == 1 && s.guided.Load() {
					partial++
				}
				full := s.rules
				full.Checksum = true
				want := check.Must(s.vault.Backup(s.vault.Context, s.source, full))
				if want.Changed || want.FilesUnchanged != got.FilesNew+got.FilesChanged+got.FilesUnchanged {
					t.Fatalf("after %q the watcher made %+v, and a full backup %+v", edits, got, want)
				}
				full.As, full.DryRun = "afresh", true
				counted := check.Must(s.vault.Backup(s.vault.Context, s.source, full)).Revision
				if r := got.Revision; r.Files != counted.Files || r.Directories != counted.Directories || r.Bytes != counted.Bytes {
					t.Fatalf("after %q the totals are %+v, and should be %+v", edits, r, counted)
				}
			}
			if partial < 10 && !linked {
				t.Errorf("only %d of the backups were partial", partial)
			}
			check.Must(s.vault.Verify(s.vault.Context, sync.VerifyOptions{Data: 1}))
		})
	}
}

func unlinkTwins(top string) {
	check.OK(filepath.WalkDir(top, func(path string, d fs.DirEntry, err error) error {
		if info, failure := os.Lstat(path); err == nil && failure == nil && !d.IsDir() && info.Sys().(*syscall.Stat_t).Nlink > 1 {
			_ = os.Remove(path) // One that stays only makes a backup a full one.
		}
		return nil
	}))
}

// editRules makes one of the changes that reach further than their own path.
func (s *scene) editRules(random *rand.Rand, n int) string {
	node := []string{
		"sub/.quireignore: file", "sub/.quireignore: nothing", "sub/left.tmp: out", fmt.Sprintf("other/deep%d/er/file: new", n),
		fmt.Sprintf("other/deep%d/.nobackup", n-1), "other/file: " + strings.Repeat("large", 1000), "other/file: small", "", "", "",
	}[random.IntN(10)]
	if node != "" {
		s.vault.Write("source/" + node)
	} else if os.Rename(filepath.Join(s.source, "sub"), filepath.Join(s.source, "other", fmt.Sprint("moved", n))) == nil {
		return "a move"
	}
	return node
}

func TestOneChangeListsOnlyItsOwnDirectories(t *testing.T) {
	s := newScene(t, sync.Packs)
	for i := range 40 {
		s.vault.Write(fmt.Sprintf("source/dir%d/file: %[1]d", i))
	}
	s.start()
	defer s.sources[s.source].events.Close()
	s.mustRound()
	s.vault.Write("source/dir7/file: changed")
	if r := s.step(0); s.entered.Load() != 2 || r.FilesChanged != 1 || r.FilesNew != 1 || r.FilesUnchanged != 41 {
		t.Fatalf("it listed %d directories for %+v", s.entered.Load(), r)
	}
}

// mute gives no events, and no reason.
func mute(string, changedFunc) events { return deaf{} }

func TestWhatNoEventTellsOfIsFoundByAScan(t *testing.T) {
	for name, prepare := range map[string]func(*scene) (provoke func()){
		"the timer": func(s *scene) func() {
			s.listen, s.rescanEvery = mute, 50*time.Millisecond
			return func() {}
		},
		"a wake from sleep": func(s *scene) func() {
			var slept atomic.Int64
			s.listen, s.tickEvery = mute, 5*time.Millisecond
			s.wall = func() time.Time { return time.Now().Round(0).Add(time.Duration(slept.Load())) }
			return func() { slept.Add(int64(time.Hour)) }
		},
		"too few watches": func(s *scene) func() {
			s.listen = func(root string, changed changedFunc) events {
				n := listen(root, changed).(*inotify)
				n.add = func(fd int, path string, mask uint32) (int, error) {
					if len(n.watches) > 0 && path != n.root {
						return 0, unix.ENOSPC
					}
					return unix.InotifyAddWatch(fd, path, mask)
				}
				return n
			}
			return func() {
				if why := s.warning.Load(); why == nil || !errors.Is(*why, errTooFew) {
					s.Errorf("the warning is %v", why)
				}
			}
		},
		"a symlink that now leads elsewhere": func(s *scene) func() {
			link := s.vault.Path("link")
			check.OK(os.Symlink(s.source, link))
			s.source, s.Sources, s.tickEvery = link, []string{link}, 5*time.Millisecond
			s.listen = mute
			return func() {
				check.OK(os.CopyFS(s.vault.Path("other"), os.DirFS(s.vault.Path("source"))))
				check.OK(os.Symlink(s.vault.Path("other"), link+".new"))
				check.OK(os.Rename(link+".new", link))
			}
		},
		"a network file system": func(s *scene) func() {
			s.listen = func(string, changedFunc) events { return deaf{errRemote} }
			return func() {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, sync.Packs)
			provoke := prepare(s)
			s.run(2)
			s.vault.Write("source/sub/unannounced: text")
			provoke()
			s.awaitFiles(3)
		})
	}
}

func TestAnOverflowBringsAScan(t *testing.T) {
	s := newScene(t, sync.Packs)
	s.start()
	source := s.sources[s.source]
	defer source.events.Close()
	s.mustRound()
	var limit int
	check.Must(fmt.Sscan(string(check.Must(os.ReadFile("/proc/sys/fs/inotify/max_queued_events"))), &limit))
	s.mu.Lock() // Nothing is taken from the system's queue meanwhile, but for one buffer.
	for i := range limit + 5000 {
		check.OK(os.Chmod(filepath.Join(s.source, []string{"sub", "other"}[i%2], "file"), 0o600))
	}
	s.vault.Write("source/sub/unannounced: text")
	s.mu.Unlock()
	s.await("all is in doubt", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return source.pending["vault"].since == ""
	})
	s.mustRound()
	s.awaitFiles(3)
}

func TestConstantChangeIsBackedUpAllTheSame(t *testing.T) {
	s := newScene(t, sync.Packs)
	s.run(2)
	s.vault.Write("source/new: text")
	s.await("a backup is made", func() bool {
		check.OK(os.Chtimes(filepath.Join(s.source, "other"), time.Now(), time.Now()))
		return s.latest.Load().Revision.Files == 3
	})
}

func TestAnAbsentVaultOrSourceIsWaitedOut(t *testing.T) {
	s := newScene(t, sync.Files)
	s.run(2)
	s.absent.Store(true)
	s.vault.Write("source/sub/meanwhile: text")
	tried := s.rounds.Load()
	s.await("it has tried again", func() bool { return s.rounds.Load() > tried+2 })
	s.absent.Store(false)
	s.awaitFiles(3)

	tried = s.rounds.Load()
	check.OK(os.Rename(s.source, s.source+".away"))
	s.await("it has tried again", func() bool { return s.rounds.Load() > tried+1 })
	s.vault.Write("source/anew: text")
	s.awaitFiles(1)
	s.vault.Write("source/more: text")
	s.awaitFiles(2)
}

func TestNothingIsDueWhileIdle(t *testing.T) {
	s := newScene(t, sync.Packs)
	s.Ignore = []string{filepath.Join(s.source, "other")}
	s.rules.Exclude = []string{"*.log"}
	s.vault.Write("source/sub/busy.log: text")
	s.start()
	source := s.sources[s.source]
	defer source.events.Close()
	s.mustRound()
	source.changed("sub/file", true)
	s.mustRound() // It does not look at the log.
	source.changed("other/file", false)
	source.changed("sub/busy.log", true)
	if wait := time.Until(s.due(time.Time{})); wait < rescanEvery/2 || s.lacks("vault") {
		t.Fatalf("a backup is due in %v", wait)
	}
}

func TestWhatIsNoLongerLeftOutIsBackedUp(t *testing.T) {
	for name, change := range map[string]func(*scene){
		"a file that shrinks": func(s *scene) { s.vault.Write("source/large: small") },
		"a directory in a file's place": func(s *scene) {
			check.OK(os.Remove(filepath.Join(s.source, "a.log")))
			s.vault.Write("source/a.log/file: text")
		},
		"rules that leave themselves out": func(s *scene) { s.vault.Write("source/hidden/.quireignore: .quireignore") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, sync.Packs)
			s.rules.Exclude, s.rules.ExcludeLargerThan = []string{"*.log", "!*.log/"}, 20
			s.vault.Write("source/large: "+strings.Repeat("x", 30), "source/a.log: text", "source/hidden/.quireignore: *", "source/hidden/file: text")
			s.run(2)
			change(s)
			s.awaitFiles(3)
		})
	}
}

func TestASourceThatIsOneFile(t *testing.T) {
	s := newScene(t, sync.Files)
	s.source = filepath.Join(s.source, "sub", "file")
	s.Sources = []string{s.source}
	s.run(1)
	s.vault.Write("source/sub/draft: saved by an editor")
	check.OK(os.Rename(filepath.Join(filepath.Dir(s.source), "draft"), s.source))
	s.await("it is stored anew", func() bool { return s.latest.Load().Revision.Bytes > 4 })
}
