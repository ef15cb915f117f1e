package vectors

import (
	"bytes"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
	"github.com/quire-backup/quire/testutil"
)

func TestParityGivesBackEachMember(t *testing.T) {
	v := Read[struct{ Members, Cover map[string]Hex }](t, "parity")
	if len(v.Members) < 3 {
		t.Fatal("the members are missing")
	}
	for lost, want := range v.Members {
		store := testutil.Memory()
		for _, objects := range []map[string]Hex{v.Members, v.Cover} {
			for name, data := range objects {
				if name != lost {
					check.OK(store.Put(t.Context(), name, data, backend.PutOptions{}))
				}
			}
		}
		if got, err := objectio.All(t.Context(), parity.NewHealer(store), lost, 1000); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s came back as %q, %v", lost, got, err)
		}
	}
}
