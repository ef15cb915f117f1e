// Package lastseen keeps what a machine must remember about the vaults that it has used:
// which was where, and the newest state that it saw. Unlike the cache this is not
// disposable, since it is what shows an unmounted disk or a vault that was rolled back.
package lastseen

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/quire-backup/quire/internal/base/atomicfile"
)

// Vault is what is known of one location. It holds no file's name and no secret.
type Vault struct {
	// ID is "" if no vault was ever seen there.
	ID     string    `json:"vault"`
	Seen   time.Time `json:"seen"`
	Serial uint64    `json:"serial"`
	// Newest has the newest confirmed revision of each folder, by the folder's tag.
	Newest map[string]Revision `json:"newest,omitempty"`
	// Owners has, by a vault's id, the public key that signed its key file, or "" if none had. Once WriteOnly
	// is set, no other vault is taken at the location: whoever has that passphrase could make one, and read it.
	Owners    map[string]string `json:"owners,omitempty"`
	WriteOnly bool              `json:"writeOnly,omitempty"`
	// Slot is the key that last opened the vault.
	Slot string `json:"slot,omitempty"`
	// Verified is where, on a circle of 2^32, the next share to verify starts.
	Verified uint32 `json:"verified,omitempty"`
	// Alarms has the end of each pin that waits for a person's answer, by the revision's id.
	Alarms map[string]time.Time `json:"alarms,omitempty"`
	// Hosts has, by a folder's tag, tags of the names under which this machine has backed it up.
	Hosts map[string][]string `json:"hosts,omitempty"`
}

// Revision names one revision of a folder.
type Revision struct {
	Sequence uint64 `json:"sequence"`
	ID       string `json:"id"`
}

// File is where one location's Vault is kept. The zero File remembers nothing.
type File struct {
	path string
}

// At returns the file under dir for a location.
func At(dir, location string) File {
	if dir == "" || location == "" {
		return File{}
	}
	sum := sha256.Sum256([]byte(location))
	return File{filepath.Join(dir, "vaults", hex.EncodeToString(sum[:16])+".json")}
}

// Load returns what is remembered. With an error, that is nothing.
func (f File) Load() (v Vault, err error) {
	if f.path == "" {
		return v, nil
	}
	data, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return v, nil
	}
	if err == nil && json.Unmarshal(data, &v) != nil {
		return Vault{}, &fs.PathError{Op: "read", Path: f.path, Err: errors.New("the file is damaged")}
	}
	return v, err
}

// Update changes what is remembered, in one step. Of two processes that do so at once
// one may lose, which only makes the memory a little older.
func (f File) Update(change func(*Vault)) error {
	if f.path == "" {
		return nil
	}
	v, _ := f.Load()
	before, _ := json.Marshal(v)
	change(&v)
	data, err := json.Marshal(v)
	if err != nil || string(data) == string(before) {
		return err
	}
	return atomicfile.Write(f.path, data, 0o600)
}
