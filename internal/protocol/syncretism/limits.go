package syncretism

import (
	"math"
	"time"
)

const (
	// maxPath bounds a path on the wire, as PATH_MAX does on Linux.
	maxPath = 4096
	// entryCost is roughly what the server keeps for a listed file, besides its path.
	entryCost = 160
)

// limits bound what one end will spend on the other.
type limits struct {
	// handshake is for the whole handshake, so that dripping bytes does not prolong it.
	handshake time.Duration
	// progress is for each read or write while the other end has nothing else to do.
	progress time.Duration
	// hashing is for the silences in which the other end may be reading all its files.
	hashing time.Duration
	// fresh is how long a client trusts an unused connection. The original server
	// drops one after a minute.
	fresh time.Duration
	// list is the memory, in bytes, that one client's list of files may take.
	list int
}

func defaultLimits() *limits {
	return &limits{
		handshake: 10 * time.Second,
		progress:  2 * time.Minute,
		hashing:   6 * time.Hour,
		fresh:     30 * time.Second,
		list:      min(2<<30, math.MaxInt),
	}
}
