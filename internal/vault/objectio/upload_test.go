package objectio

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/transfer/inflight"
)

// send declares size bytes and writes data, in place where it can.
func send(u *Uploader, size int, data []byte) error {
	var o Upload
	if err := u.Start(&o, "object", int64(size), backend.PutOptions{}); err != nil {
		return err
	}
	for part := range slices.Chunk(data, 16_400) {
		if _, err := o.Write(append(o.AvailableBuffer(), part...)); err != nil {
			return errors.Join(err, o.Abort())
		}
	}
	var done inflight.Group
	return errors.Join(o.Finish(&done), done.Wait())
}

func TestObjectsOfEverySizeArriveWhole(t *testing.T) {
	b, data := check.Backend(t), check.Noise(1, bytesInFlight+backend.MaxPut)
	u := NewUploader(t.Context(), b, inflight.NewLimiter())
	for _, size := range []int{0, 1, backend.MaxPut, backend.MaxPut + 1, 2 * backend.MaxPut, len(data)} {
		if err := send(u, size, data[:size]); err != nil || !bytes.Equal(check.Get(b, "object"), data[:size]) {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	check.OK(u.Wait())
}

func TestAnObjectOfAnotherSizeLeavesNothing(t *testing.T) {
	b := check.Backend(t)
	u := NewUploader(t.Context(), b, inflight.NewLimiter())
	for _, size := range []int{100, backend.MaxPut + 100} {
		if send(u, size, make([]byte, size-1)) == nil || send(u, size, make([]byte, size+1)) == nil {
			t.Errorf("another size than %d was accepted", size)
		}
	}
	check.OK(u.Wait())
	for object, err := range b.List(t.Context(), "") {
		t.Errorf("%s was stored, %v", object.Name, err)
	}
	check.OK(b.Sweep(t.Context(), "", func(l backend.Leftover) bool { t.Errorf("parts of %s were left", l.Name); return false }))
	check.OK(u.budget.Take(t.Context(), bytesInFlight)) // This waits for ever if a buffer was not given back.
}

func TestTheFirstFailureStopsTheRest(t *testing.T) {
	u := NewUploader(t.Context(), check.Refusing(check.Backend(t), "Put", backend.ErrFull), inflight.NewLimiter())
	for _, err := range []error{send(u, 1, []byte{1}), u.Start(new(Upload), "next", 1, backend.PutOptions{}), u.Wait()} {
		if !errors.Is(err, backend.ErrFull) {
			t.Errorf("got %v", err)
		}
	}
}
