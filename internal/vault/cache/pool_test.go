package cache

import (
	"fmt"
	"slices"
	"testing"

	"github.com/quire-backup/quire/crypt"
)

func TestAPoolStaysWithinItsLimitAndSparesWhatIsKept(t *testing.T) {
	c := New(t.TempDir(), "vault", crypt.NewKeyring(), nil, nil)
	// job reads 25 files, and returns how many were there.
	job := func(kind string) (hits int) {
		p := c.Pool("pool", 10*blockSize)
		for i := range 25 {
			if name := fmt.Sprint("pool/", kind, i); p.Read(name, 100) != nil {
				hits++
			} else {
				p.Write(name, []byte("page"))
			}
		}
		return hits
	}
	for i := range 40 {
		c.Write(fmt.Sprint("pool/old", i), []byte("page"))
	}
	p := c.Pool("pool", 10*blockSize)
	p.Keep("pool/old0")
	if p.Trim(); len(c.List("pool")) != 11 {
		t.Errorf("a trim left %q", c.List("pool"))
	}
	if got := []int{job("a"), job("a"), job("b"), job("b")}; !slices.Equal(got, []int{0, 10, 0, 10}) {
		t.Errorf("the jobs found %v", got)
	}
	if left := c.List("pool"); len(left) != 11 || !slices.Contains(left, "pool/old0") {
		t.Errorf("they left %q", left)
	}
}
