package cache

import (
	"os"
	"slices"
	"sync"
	"time"
)

const (
	// Spare is the most that a pool holds, in bytes of disk, beside what backups need.
	Spare = 64 << 20
	// A file that a backup needs has a modification time that lies this far ahead.
	keptFor = 35 * 24 * time.Hour
	// A backup looks for files to evict only this often.
	trimEvery = 24 * time.Hour
	blockSize = 4 << 10
)

// Pool is one job's use of a directory that would otherwise grow with a vault's history.
// It is safe for concurrent use.
type Pool struct {
	cache *Cache
	dir   string
	limit int64

	mu sync.Mutex
	// spare has the files that no backup needs and that were there before this job, oldest first.
	spare []spareFile
	// used has those that this job has read. Evicting them for what it reads next would leave
	// a job that reads more than fits with nothing of use to the next.
	used     map[string]bool
	size     int64
	surveyed bool
}

type spareFile struct {
	name     string
	size     int64
	modified time.Time
}

// Pool returns a directory that holds limit bytes more than is kept.
func (c *Cache) Pool(dir string, limit int64) *Pool {
	return &Pool{cache: c, dir: dir, limit: limit, used: map[string]bool{}}
}

func onDisk(size int64) int64 { return (size + blockSize - 1) / blockSize * blockSize }

// Read is Cache.Read.
func (p *Pool) Read(name string, limit int64) []byte {
	data := p.cache.Read(name, limit)
	p.mu.Lock()
	defer p.mu.Unlock()
	if data != nil && int64(len(p.used)) < p.limit/blockSize {
		p.used[name] = true
	}
	return data
}

// Write stores a file if there is room, or room can be made.
func (p *Pool) Write(name string, data []byte) {
	if p.cache.dir != "" && p.take(onDisk(int64(len(data)))) {
		p.cache.Write(name, data)
	}
}

func (p *Pool) take(size int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.surveyed {
		p.survey()
	}
	for ; p.size+size > p.limit && len(p.spare) > 0; p.spare = p.spare[1:] {
		if f := p.spare[0]; !p.used[f.name] || p.size > p.limit {
			p.cache.Remove(f.name)
			p.size -= f.size
		}
	}
	fits := p.size+size <= p.limit
	if fits {
		p.size += size
	}
	return fits
}

func (p *Pool) survey() {
	p.surveyed = true
	now := time.Now()
	for _, name := range p.cache.List(p.dir) {
		// A time further ahead than Keep sets comes from a clock that was wrong.
		if info, err := os.Stat(p.cache.path(name)); err == nil && (info.ModTime().Before(now.Add(time.Hour)) || info.ModTime().After(now.Add(2*keptFor))) {
			p.spare, p.size = append(p.spare, spareFile{name, onDisk(info.Size()), info.ModTime()}), p.size+onDisk(info.Size())
		}
	}
	slices.SortFunc(p.spare, func(a, b spareFile) int { return a.modified.Compare(b.modified) })
}

// Keep takes a file that the next backup will need out of the limit, for some weeks.
func (p *Pool) Keep(name string) {
	if p.cache.dir != "" {
		_ = os.Chtimes(p.cache.path(name), time.Time{}, time.Now().Add(keptFor)) // At worst it is fetched again.
	}
}

// Trim brings the pool within its limit, unless that has been done lately.
func (p *Pool) Trim() {
	stamp := p.dir + "-trimmed"
	if info, err := os.Stat(p.cache.path(stamp)); p.cache.dir != "" && (err != nil || time.Since(info.ModTime()).Abs() > trimEvery) {
		p.take(0)
		p.cache.Write(stamp, nil)
	}
}
