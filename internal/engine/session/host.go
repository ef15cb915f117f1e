package session

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// ThisHost is the name that the system gives this machine today.
func ThisHost() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "localhost")
}

// SameFile reports whether two paths, with / between their elements, lead to one node.
func SameFile(a, b string) bool {
	infoA, errA := os.Stat(filepath.FromSlash(a))
	infoB, errB := os.Stat(filepath.FromSlash(b))
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// rememberedHosts bounds the names of a machine that gets a new one at each start.
const rememberedHosts = 16

// hostMemory is kept by the vault's id alone, so it holds for a copy and for a vault that has moved.
// Where the system has an id, it is of no use to another machine that was given the same configuration.
func (v *Vault) hostMemory() lastseen.File {
	machine, _ := os.ReadFile("/etc/machine-id")
	return lastseen.At(v.Opt.StateDir, "\x00hosts\x00"+v.ID()+strings.TrimSpace(string(machine)))
}

func (v *Vault) hostTags(rev *manifest.Revision) (folder, host string) {
	return v.Ledger.FolderTag(string(rev.Folder)), v.Ledger.FolderTag(string(rev.Folder) + "/\x00" + string(rev.Host))
}

// IsOwn reports whether this machine, which is called host today, made rev. It knows its
// former names for each folder apart, since another machine may have one of them by now.
func (v *Vault) IsOwn(rev *manifest.Revision, host string) bool {
	if strings.EqualFold(string(rev.Host), host) {
		return true
	}
	known, _ := v.hostMemory().Load() // Without it, only the name counts.
	folder, tag := v.hostTags(rev)
	return slices.Contains(known.Hosts[folder], tag)
}

// RememberHost notes that rev is this machine's.
func (v *Vault) RememberHost(rev *manifest.Revision) {
	folder, tag := v.hostTags(rev)
	v.Remember(v.hostMemory(), func(m *lastseen.Vault) {
		if m.Hosts == nil {
			m.Hosts = map[string][]string{}
		}
		if tags := m.Hosts[folder]; !slices.Contains(tags, tag) {
			m.Hosts[folder] = append(tags[max(len(tags)-rememberedHosts+1, 0):], tag)
		}
	})
}
