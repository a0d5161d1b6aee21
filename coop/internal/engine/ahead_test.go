package engine

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func TestAPrefetchIntoAPeerWhoseDiskTimedOutLoadsHere(t *testing.T) {
	r := newRig(t, 2, mib, 256*kib)
	a := r.nodes[0]
	d, v := a.open("", 1, nil), a.view()
	v.peers[v.ids["b"]].noLoadsUntil.Store(int64(a.now() + time.Hour))
	_, err := d.LoadRemote(t.Context(), 0, 256*kib, never)
	if r.must(err); !d.Resident(0, 256*kib) {
		t.Error("the range was not loaded")
	}
}

// An NBD server may show unflushed writes to one connection only, or forget them until the owner repeats them.
func TestAPeerLoadsOnlyWhatWasFlushed(t *testing.T) {
	r := newRig(t, 2, mib, 256*kib)
	a, b, fresh := r.nodes[0], r.nodes[1], random(1, 128*kib)
	behind := memdisk.New(256 * kib)
	r.must(behind.Write(r.data, 0))
	b.Disk = behind
	d := a.open("", 1, nil)
	load := func() {
		a.DropAll()
		b.DropAll()
		_, err := d.LoadRemote(t.Context(), 0, 256*kib, never)
		r.must(err)
	}
	r.must(d.Write(fresh, 0))
	copy(r.data, fresh)
	load()
	r.expect(d, r.data, 0)

	r.must(d.Flush())
	r.must(behind.Write(fresh, 0))
	if load(); b.Stats().MemoryUsed != 256*kib {
		t.Errorf("after a flush the peer loaded %d bytes", b.Stats().MemoryUsed)
	}
}

// Nothing orders a peer's own read of the disk against the owner's write.
func TestAReadBesideAWriteDoesNotTrustWhatAPeerLoaded(t *testing.T) {
	r := newRig(t, 2, mib, 4*kib)
	r.delay.Store(int64(20 * slow))
	a, b, fresh := r.nodes[0], r.nodes[1], random(1, 4*kib)
	d := a.open("", 1, nil)
	b.afterRead.Store(new(func(p []byte) error {
		copy(p, fresh[:100])
		return nil
	}))
	_, err := d.LoadRemote(t.Context(), 0, 4*kib, never)
	r.must(err)
	b.fault.Store(new(fault(func(_ context.Context, serve func() ([]byte, error)) ([]byte, error) {
		b.fault.Store(nil)
		answer, err := serve()
		return answer, errors.Join(err, d.Write(fresh, 0))
	})))
	got := make([]byte, 4*kib)
	if r.must(d.Read(got, 0)); !bytes.Equal(got, fresh) && !bytes.Equal(got, r.data) {
		t.Error("the block is neither old nor new")
	}
	if b.fault.Load() != nil {
		t.Error("the read did not ask the peer")
	}
}

// A home that has not heard of a seal may still have the layer open from before it grew.
func TestAHomeThatSeesAShorterLayerSendsNothingPastItsEnd(t *testing.T) {
	r := newRig(t, 2, mib, 8*mib)
	a := r.nodes[0]
	d, v := a.sealed(""), a.view()
	var off int64
	for v.Home(policy.BlockOf(a.store.Geometry, d.layer.key(off/(4*kib)), 0)) == self {
		off += 256 * kib
	}
	shorter := memdisk.New(off + kib)
	r.must(shorter.Write(r.data[:off+kib], 0))
	r.nodes[1].Disk = shorter
	r.expect(d, r.data[off:off+4*kib], off)
}
