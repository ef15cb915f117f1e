package files

import (
	"fmt"
	"testing"

	"github.com/quire-backup/quire/internal/vault/ledger"
)

func TestUsedSetHoldsWhatWasAddedOnce(t *testing.T) {
	const objects = 5000
	key := func(i int) ledger.Key { return ledger.KeyOf(fmt.Sprint(i)) }
	var s usedSet
	for revision := range 20 {
		for i := range objects {
			s.add(key(2 * (i + revision)))
		}
		if revision%7 > 0 {
			continue
		}
		for i := range 3 * objects {
			if got, want := s.has(key(i)), i%2 == 0 && i/2 < objects+revision; got != want {
				t.Fatalf("after revision %d, has(%d) is %v", revision, i, got)
			}
		}
	}
	if cap(s.keys) > 2*objects {
		t.Errorf("%d objects take the room of %d", objects, cap(s.keys))
	}
}
