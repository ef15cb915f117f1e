package scan

import (
	"os/user"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
)

type owner struct {
	uid, gid    uint32
	user, group string
}

// ownerNames remembers the names of users and groups.
type ownerNames struct {
	// last answers without a lock, since neighbouring files nearly always share an owner.
	last atomic.Pointer[owner]

	mu            sync.Mutex
	users, groups map[uint32]string
}

// of returns the names, each empty if the system has none.
func (o *ownerNames) of(uid, gid uint32) (userName, groupName string) {
	if runtime.GOOS == "windows" {
		return "", ""
	}
	if last := o.last.Load(); last != nil && last.uid == uid && last.gid == gid {
		return last.user, last.group
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.users == nil {
		o.users, o.groups = map[uint32]string{}, map[uint32]string{}
	}
	userName = remembered(o.users, uid, user.LookupId, func(u *user.User) string { return u.Username })
	groupName = remembered(o.groups, gid, user.LookupGroupId, func(g *user.Group) string { return g.Name })
	o.last.Store(&owner{uid, gid, userName, groupName})
	return userName, groupName
}

func remembered[T any](known map[uint32]string, id uint32, lookUp func(string) (T, error), nameOf func(T) string) string {
	name, ok := known[id]
	if !ok {
		if found, err := lookUp(strconv.FormatUint(uint64(id), 10)); err == nil {
			name = nameOf(found)
		}
		known[id] = name
	}
	return name
}
