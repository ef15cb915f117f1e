package lastseen

import (
	"os"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
)

func TestEachLocationIsRememberedApart(t *testing.T) {
	dir := t.TempDir()
	check.OK(At(dir, "here").Update(func(v *Vault) { v.ID = "id" }))
	check.OK(At(dir, "here").Update(func(v *Vault) { v.Serial = 2 }))
	check.OK(At("", "here").Update(func(v *Vault) { v.ID = "nowhere" }))
	if v := check.Must(At(dir, "here").Load()); v.ID != "id" || v.Serial != 2 {
		t.Errorf("got %+v", v)
	}
	for _, f := range []File{At(dir, "there"), At("", "here")} {
		if v := check.Must(f.Load()); v.ID != "" {
			t.Errorf("%q has %+v", f.path, v)
		}
	}
}

func TestADamagedFileIsReportedAndThenReplaced(t *testing.T) {
	f := At(t.TempDir(), "here")
	check.OK(f.Update(func(v *Vault) { v.ID = "id" }))
	check.OK(os.WriteFile(f.path, []byte(`{"vault": "half", "serial": "x"}`), 0o600))
	if v, err := f.Load(); err == nil || v.ID != "" {
		t.Errorf("got %+v, %v", v, err)
	}
	check.OK(f.Update(func(v *Vault) { v.Serial = 3 }))
	if v := check.Must(f.Load()); v.Serial != 3 {
		t.Errorf("got %+v", v)
	}
}
