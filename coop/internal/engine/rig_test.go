package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	kib = 1 << 10
	mib = 1 << 20
	// slow is a disk's time at which the cache finds peers worth asking.
	slow = time.Millisecond
)

var (
	layerID     = [16]byte{1}
	cooperative = []string{"hdc", "hscc", "gms"}
	errInjected = errors.New("injected fault")
)

// rig is some nodes in one process, around one disk of random bytes.
type rig struct {
	t     *testing.T
	image *memdisk.Disk
	data  []byte // what the image first held
	nodes []*node
	// delay is the time of each read and write.
	delay atomic.Int64
}

// fault stands between a caller and a node. serve makes the true reply.
type fault func(ctx context.Context, serve func() ([]byte, error)) ([]byte, error)

// node is a cache, its end of the network, and its path to the disk.
type node struct {
	backend.Disk
	*Cache
	rig       *rig
	name      string
	fault     atomic.Pointer[fault]
	afterRead atomic.Pointer[func(p []byte) error]
	available atomic.Int64 // of the host's memory
	calls     atomic.Int64 // that it received
}

func random(seed uint64, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(p)
	return p
}

func newRig(t *testing.T, nodes int, memory int64, size int, adjust ...func(*Config)) *rig {
	r := &rig{t: t, image: memdisk.New(int64(size)), data: random(0, size)}
	r.must(errors.Join(r.image.Write(r.data, 0), r.image.Flush()))
	r.delay.Store(int64(slow))
	start := time.Now()
	for i := range nodes {
		n := &node{Disk: r.image, rig: r, name: string(rune('a' + i))}
		n.available.Store(1 << 40)
		config := Config{Node: n.name, Memory: memory, Network: n, Source: func([16]byte) (backend.Disk, func(), error) { return n, func() {}, nil }}
		for _, change := range adjust {
			change(&config)
		}
		var err error
		n.Cache, err = newCache(config, host{
			memory: func() (hostmem.Memory, error) {
				return hostmem.Memory{Total: 1 << 30, Available: n.available.Load()}, nil
			},
			idleCPU: func() float64 { return 1 },
			now:     func() time.Duration { return time.Since(start) },
		})
		r.must(err)
		t.Cleanup(func() { r.must(n.Cache.Close()) })
		r.nodes = append(r.nodes, n)
	}
	r.gossip()
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) gossip() {
	adverts := map[string]string{}
	for _, n := range r.nodes {
		adverts[n.name] = n.Advert()
	}
	for _, n := range r.nodes {
		n.SetPeers(adverts)
	}
}

// settle waits until no evicted block is on its way.
func (r *rig) settle() {
	for range 3 { // a block may be passed on
		for _, n := range r.nodes {
			n.awaitOutbox(r.t.Context(), 0)
		}
	}
}

func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if !holds() {
			return fmt.Errorf("it never held that %s", what)
		}
		return nil
	})
}

// expect reads a range in pieces of 256 KiB, and returns the bytes that it took from the disk.
func (r *rig) expect(d *Disk, want []byte, off int64) (fromDisk int64) {
	r.t.Helper()
	before := d.c.Stats().DiskBytes
	for at := 0; at < len(want); at += 256 * kib {
		p := make([]byte, min(256*kib, len(want)-at))
		if r.must(d.Read(p, off+int64(at))); !bytes.Equal(p, want[at:at+len(p)]) {
			r.t.Fatalf("wrong data in the %d bytes at %d", len(p), off+int64(at))
		}
		r.settle()
	}
	return int64(d.c.Stats().DiskBytes - before)
}

// staysWarm checks that a pass over want takes less than a tenth of it from the disk.
// It needs virtualTime.
func (r *rig) staysWarm(d *Disk, want []byte) {
	r.t.Helper()
	if fromDisk := r.expect(d, want, 0); fromDisk >= int64(len(want)/10) {
		r.t.Fatalf("%d of %d bytes came from the disk: %+v", fromDisk, len(want), d.c.Stats())
	}
}

func (n *node) Close() error { return nil }

func (n *node) Read(p []byte, off int64) error {
	err := n.Disk.Read(p, off)
	time.Sleep(time.Duration(n.rig.delay.Load()))
	if after := n.afterRead.Load(); after != nil && err == nil {
		return (*after)(p)
	}
	return err
}

func (n *node) Write(p []byte, off int64) error {
	time.Sleep(time.Duration(n.rig.delay.Load() / 2))
	err := n.Disk.Write(p, off)
	time.Sleep(time.Duration(n.rig.delay.Load() / 2))
	return err
}

func (n *node) Borrow(ctx context.Context, name string, request []byte) ([]byte, func(), error) {
	to := n.rig.nodes[name[0]-'a']
	// Every other answer is built in place, over bytes that must not show.
	var reply []byte
	if to.calls.Add(1)%2 == 0 {
		reply = bytes.Repeat([]byte{0xEE}, 64<<10)[:0]
	}
	serve := func() ([]byte, error) {
		if answer, ok := to.TryServe(n.name, request, reply); ok {
			return answer, nil
		}
		return to.Serve(ctx, n.name, request, reply)
	}
	call := serve
	if f := to.fault.Load(); f != nil {
		call = func() ([]byte, error) { return (*f)(ctx, serve) }
	}
	answer, err := call()
	return answer, func() { clear(answer) }, err
}

func (n *node) sealed(policy string) *Disk { return n.Sealed(layerID, n, Options{Policy: policy}) }

func (n *node) open(policy string, term uint64, handover []byte) *Disk {
	return n.Open(layerID, term, n, Options{Policy: policy}, handover)
}

// holdReads stops the node's disk reads just after they have got their data.
func (n *node) holdReads() (arrived <-chan struct{}, release func()) {
	arrivals, resume := make(chan struct{}, 1024), make(chan struct{})
	n.afterRead.Store(new(func([]byte) error {
		arrivals <- struct{}{}
		<-resume
		return nil
	}))
	return arrivals, func() {
		n.afterRead.Store(nil)
		close(resume)
	}
}

// virtualTime runs a test in which peers take no time and the disk just its
// delay. In real time a peer may be no quicker than the rig's disk, and the
// cache then rightly keeps blocks from it, or races it.
func virtualTime(test func(t *testing.T, variant string)) func(*testing.T, string) {
	return func(t *testing.T, variant string) {
		synctest.Test(t, func(t *testing.T) { test(t, variant) })
	}
}

func eachOf(t *testing.T, variants []string, test func(t *testing.T, variant string)) {
	t.Parallel()
	for _, variant := range variants {
		t.Run(variant, func(t *testing.T) {
			t.Parallel()
			test(t, variant)
		})
	}
}

// afterWrite is a disk that does something more between a write's landing and its answer.
type afterWrite struct {
	backend.Disk
	do func() error
}

func (d *afterWrite) Write(p []byte, off int64) error {
	return errors.Join(d.Disk.Write(p, off), d.do())
}
