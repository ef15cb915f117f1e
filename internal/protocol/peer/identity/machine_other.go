//go:build !darwin && !windows

package identity

import "os"

func machineID() string {
	for _, path := range []string{"/etc/machine-id", "/var/lib/dbus/machine-id"} {
		if id, err := os.ReadFile(path); err == nil && usableMachineID(string(id)) != "" {
			return string(id)
		}
	}
	return ""
}
