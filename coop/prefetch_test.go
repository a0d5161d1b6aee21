package coop

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

// prefetchRig is some nodes around one image, in which every sector holds its offset.
type prefetchRig struct {
	t     *testing.T
	image *memdisk.Disk
	nodes []*prefetchNode
}

// prefetchNode is a node with its own path to the image.
type prefetchNode struct {
	backend.Disk
	rig   *prefetchRig
	name  string
	cache *Cache
	read  atomic.Int64           // bytes through this path
	after atomic.Pointer[func()] // runs between a read and its return
}

func (n *prefetchNode) Read(p []byte, off int64) error {
	// With no delay at all, the cache would rightly prefer the disk to its peers.
	time.Sleep(2 * time.Millisecond)
	err := n.Disk.Read(p, off)
	n.read.Add(int64(len(p)))
	if after := n.after.Load(); after != nil {
		(*after)()
	}
	return err
}

func (n *prefetchNode) Borrow(ctx context.Context, node string, request []byte) ([]byte, func(), error) {
	answer, err := n.rig.nodes[node[0]-'a'].cache.Serve(ctx, n.name, request, nil)
	return answer, func() { clear(answer) }, err
}

func offsetPattern(off, length int64) []byte {
	p := make([]byte, length)
	for i := int64(0); i < length; i += 512 {
		binary.LittleEndian.PutUint64(p[i:], uint64(off+i+1))
	}
	return p
}

func newPrefetchRig(t *testing.T, nodes int, memory, size int64) *prefetchRig {
	running := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, running) })
	r := &prefetchRig{t: t, image: memdisk.New(size)}
	if err := errors.Join(r.image.Write(offsetPattern(0, size), 0), r.image.Flush()); err != nil {
		t.Fatal(err)
	}
	adverts := map[string]string{}
	for i := range nodes {
		n := &prefetchNode{Disk: r.image, rig: r, name: string(rune('a' + i))}
		var err error
		n.cache, err = New(Config{Node: n.name, Memory: memory, Network: n,
			Source: func([16]byte) (backend.Disk, func(), error) { return n, func() {}, nil }})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { n.cache.Close() })
		r.nodes, adverts[n.name] = append(r.nodes, n), n.cache.Advert()
	}
	for _, n := range r.nodes {
		n.cache.SetPeers(adverts)
	}
	return r
}

// prefetchVolume reads as a served volume does.
type prefetchVolume struct {
	*Prefetcher
	t    *testing.T
	disk *Disk
}

func (n *prefetchNode) serve(d *Disk) *prefetchVolume {
	p := n.cache.NewPrefetcher(d.Size, func(_, length int64) (*Disk, int64, error) { return d, length, nil })
	n.rig.t.Cleanup(func() { p.Close(); d.Close() })
	return &prefetchVolume{p, n.rig.t, d}
}

func (n *prefetchNode) sealed(policy string) *prefetchVolume {
	return n.serve(n.cache.Sealed([16]byte{1}, n, Options{Policy: policy}))
}

func (n *prefetchNode) open() *prefetchVolume {
	return n.serve(n.cache.Open([16]byte{1}, 1, n, Options{}, nil))
}

func (v *prefetchVolume) expect(want []byte, off int64) (hit bool) {
	p := make([]byte, len(want))
	hit = v.disk.ReadCached(p, off)
	if v.Observe(off, int64(len(p)), hit); !hit {
		if err := v.disk.Read(p, off); err != nil {
			v.t.Error(err)
		}
	}
	if !bytes.Equal(p, want) {
		v.t.Errorf("wrong data at %d", off)
	}
	return hit
}

func (v *prefetchVolume) settle() {
	testenv.Eventually(v.t, func() error {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.running > 0 {
			return fmt.Errorf("%d loads are running", v.running)
		}
		return nil
	})
}

// misses reads slowly enough for every load to be in time.
func (v *prefetchVolume) misses(offsets []int64, length int64) (n int) {
	for _, off := range offsets {
		if v.settle(); !v.expect(offsetPattern(off, length), off) {
			n++
		}
	}
	v.settle()
	return n
}

func (v *prefetchVolume) hint(offsets []int64, length int64) {
	for _, off := range offsets {
		if !v.Hint(off, length) {
			v.t.Fatal("refused the hint at", off)
		}
	}
}

func offsetsFrom(first, step int64, n int) (offsets []int64) {
	for i := range int64(n) {
		offsets = append(offsets, first+i*step)
	}
	return offsets
}

func offsetsShuffled(step int64, n int) (offsets []int64) {
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(n) {
		offsets = append(offsets, int64(i)*step)
	}
	return offsets
}

func (v *prefetchVolume) warm(ctx context.Context, progress func(int64)) error {
	return v.Warm(ctx, func(yield func(int64, int64) bool) { yield(0, v.disk.Size()) }, progress)
}

func TestPrefetchWorksThroughHintsLongerThanTheCache(t *testing.T) {
	const size, length = 8 << 20, 32 << 10
	r := newPrefetchRig(t, 1, 2<<20, size)
	v, offsets := r.nodes[0].open(), offsetsShuffled(length, size/length)
	v.hint(offsets, length)
	if v.settle(); !v.disk.engine.Resident(offsets[0], length) || r.image.BytesRead() > 1<<20 {
		t.Fatalf("loaded %d bytes before any read", r.image.BytesRead())
	}
	if n := v.misses(offsets, length); n > 0 || r.image.BytesRead() != size {
		t.Fatalf("%d misses, %d bytes from the disk", n, r.image.BytesRead())
	}
	if s := r.nodes[0].cache.Stats(); s.PrefetchUsed != s.Prefetched || s.PrefetchWasted != 0 {
		t.Fatalf("%+v", s)
	}
}

func TestPrefetchUsesIdleNodesAndTheirPaths(t *testing.T) {
	const size, length = 16 << 20, 16 << 10
	for _, layer := range []string{"sealed", "open"} {
		t.Run(layer, func(t *testing.T) {
			r := newPrefetchRig(t, 3, 16<<20, size)
			v, offsets := r.nodes[0].open(), offsetsShuffled(4*length, size/length/4)
			if layer == "sealed" {
				v = r.nodes[0].sealed("")
			}
			v.hint(offsets, length)
			if n := v.misses(offsets, length); n > 0 || r.image.BytesRead() > size/4*105/100 {
				t.Errorf("%d misses, %d bytes from the disk", n, r.image.BytesRead())
			}
			moves := r.nodes[0].cache.PrefetchStats()
			if moves.DiskToLocal == 0 || moves.DiskToPeer == 0 || moves.PeerToLocal == 0 || r.nodes[1].read.Load() == 0 || r.nodes[2].read.Load() == 0 {
				t.Errorf("%+v; the peers read %d and %d bytes", moves, r.nodes[1].read.Load(), r.nodes[2].read.Load())
			}
		})
	}
}

func TestPrefetchDetectsStreamsUnlessOff(t *testing.T) {
	const size, length, n = 4 << 20, 31 * 512, 100
	for _, offsets := range [][]int64{offsetsFrom(size-n*length, length, n), offsetsFrom((n-1)*length, -length, n), offsetsFrom(512, 40<<10, n)} {
		if got := newPrefetchRig(t, 1, 16<<20, size).nodes[0].open().misses(offsets, length); got > 4 {
			t.Errorf("%d misses from %d on", got, offsets[0])
		}
	}
	v := newPrefetchRig(t, 1, 16<<20, size).nodes[0].open()
	if v.SetAuto(false); v.misses(offsetsFrom(0, 4096, 20), 4096) != 20 {
		t.Error("prefetched with detection off")
	}
}

func TestPrefetchInABootStormReadsTheImageOnce(t *testing.T) {
	const size, length = 8 << 20, 64 << 10
	r := newPrefetchRig(t, 8, 32<<20, size)
	var nodes sync.WaitGroup
	for _, n := range r.nodes {
		v := n.sealed("")
		nodes.Go(func() {
			for _, off := range offsetsFrom(0, length, size/length) {
				v.expect(offsetPattern(off, length), off)
			}
		})
	}
	if nodes.Wait(); r.image.BytesRead() > size*105/100 {
		t.Fatalf("%d bytes from the disk", r.image.BytesRead())
	}
}

// A load that read the old data must not outlive a write that returned meanwhile.
func TestPrefetchThatOverlapsAWriteIsDiscarded(t *testing.T) {
	const size = 4 << 20
	for _, nodes := range []int{1, 3} {
		for _, write := range []int64{512, 4096} {
			r := newPrefetchRig(t, nodes, 16<<20, size)
			v := r.nodes[0].open()
			read, proceed := make(chan struct{}), make(chan struct{})
			hold := func() { read <- struct{}{}; <-proceed }
			for _, off := range offsetsFrom(0, 256<<10, size/(256<<10)) {
				for _, n := range r.nodes {
					n.after.Store(&hold)
				}
				done := make(chan error)
				go func() { done <- v.Warm(t.Context(), func(yield func(int64, int64) bool) { yield(off, 8192) }, nil) }()
				<-read
				for _, n := range r.nodes {
					n.after.Store(nil)
				}
				want := offsetPattern(off, 8192)
				copy(want, bytes.Repeat([]byte{0xee}, int(write)))
				err := v.disk.Write(want[:write], off)
				proceed <- struct{}{}
				if err := errors.Join(err, <-done); err != nil {
					t.Fatal(err)
				}
				v.SetAuto(false)
				v.expect(want, off)
			}
		}
	}
}

func TestPrefetchRefusesBadHintsAndSurvivesErrors(t *testing.T) {
	const size = 1 << 20
	r := newPrefetchRig(t, 1, 16<<20, size)
	v := r.nodes[0].open()
	for _, bad := range [][2]int64{{-1, 1}, {0, 0}, {size, 1}, {1, size}, {1 << 62, 1 << 62}} {
		if v.Hint(bad[0], bad[1]) || v.Wait(t.Context(), bad[0], bad[1]) {
			t.Error("accepted", bad)
		}
	}
	broken := errors.New("broken")
	r.image.SetHook(func(memdisk.Op, int64, int64) error { return broken })
	v.Hint(0, size)
	if err := v.warm(t.Context(), nil); !errors.Is(err, broken) || v.Wait(t.Context(), 0, size) {
		t.Error(err)
	}
	v.settle()
	r.image.SetHook(nil)
	if !v.Wait(t.Context(), 0, size) || !v.expect(offsetPattern(0, size), 0) {
		t.Error("not cached after Wait")
	}
	if v.Close(); v.Hint(0, 1) || v.warm(t.Context(), nil) == nil {
		t.Error("works after Close")
	}
}

func TestPrefetchLoadsNothingUnderPolicyNone(t *testing.T) {
	r := newPrefetchRig(t, 1, 16<<20, 1<<20)
	v := r.nodes[0].sealed("none")
	v.Hint(512<<10, 512<<10)
	v.misses(offsetsFrom(0, 4096, 20), 4096)
	if err := v.warm(t.Context(), nil); !errors.Is(err, errNotCached) || r.image.BytesRead() != 20*4096 {
		t.Fatal(err, r.image.BytesRead())
	}
}

func TestPrefetchSkipsZerosBetweenLayers(t *testing.T) {
	r := newPrefetchRig(t, 1, 16<<20, 1<<20)
	d := r.nodes[0].sealed("").disk
	p := r.nodes[0].cache.NewPrefetcher(func() int64 { return 2 << 20 }, func(off, length int64) (*Disk, int64, error) {
		return []*Disk{d, nil}[off>>16&1], min(length, 1<<16-off%(1<<16)), nil
	})
	defer p.Close()
	if !p.Wait(t.Context(), 0, 2<<20) || r.image.BytesRead() != 512<<10 {
		t.Fatal(r.image.BytesRead())
	}
}

func TestWarmSharesTheWorkAndReadsOnce(t *testing.T) {
	const size = 16 << 20
	for _, layer := range []string{"sealed", "open"} {
		r := newPrefetchRig(t, 4, 12<<20, size)
		v := r.nodes[0].open()
		if layer == "sealed" {
			v = r.nodes[0].sealed("")
		}
		var done int64
		if err := errors.Join(v.warm(t.Context(), func(n int64) { done = n }), v.warm(t.Context(), nil)); err != nil || done != size {
			t.Fatal(done, err)
		}
		for _, n := range r.nodes[1:] {
			if n.read.Load() == 0 {
				t.Errorf("%s: node %s read nothing", layer, n.name)
			}
		}
		if r.image.BytesRead() != size {
			t.Errorf("%s: %d bytes from the disk", layer, r.image.BytesRead())
		}
	}
}

func TestWarmCanBeCancelled(t *testing.T) {
	r := newPrefetchRig(t, 1, 16<<20, 8<<20)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if err := r.nodes[0].open().warm(ctx, func(int64) { cancel() }); !errors.Is(err, context.Canceled) || r.image.BytesRead() > 1<<20 {
		t.Fatal(err, r.image.BytesRead())
	}
}

func TestBootProfileServesAColdNode(t *testing.T) {
	const size = 4 << 20
	boot := offsetsShuffled(64<<10, 64)
	first := newPrefetchRig(t, 1, 16<<20, size).nodes[0].sealed("")
	profiles := make(chan []byte, len(boot))
	first.Record(func(p []byte) { profiles <- p })
	first.misses(boot[:10], 8192)
	profile := <-profiles // after a pause
	first.misses(boot[10:], 8192)
	for first.Close(); len(profiles) > 0; {
		profile = <-profiles
	}

	ranges, err := ProfileRanges(profile)
	if err != nil {
		t.Fatal(err)
	}
	i := 0
	for off, length := range ranges {
		if off != boot[i] || length != 8192 {
			t.Fatal("range", i, off, length)
		}
		i++
	}
	r := newPrefetchRig(t, 1, 16<<20, size)
	later := r.nodes[0].sealed("")
	if later.Play(profile[1:]) == nil || later.Play(profile) != nil || r.image.BytesRead() != 0 {
		t.Fatal("Play took a bad profile, refused a good one, or began before a read")
	}
	if n := later.misses(boot, 8192); n != 1 {
		t.Fatalf("%d misses", n)
	}
}

func TestObserveLeavesCachedReadsAlone(t *testing.T) {
	v := newPrefetchRig(t, 1, 16<<20, 1<<20).nodes[0].open()
	v.misses([]int64{0}, 4096)
	if allocations := testing.AllocsPerRun(attentionSpan, func() { v.Observe(0, 4096, true) }); allocations > 0 || v.attentive.Load() {
		t.Fatalf("%v allocations; still looking: %v", allocations, v.attentive.Load())
	}
}

func BenchmarkObserveHit(b *testing.B) {
	p := new(Cache).NewPrefetcher(nil, nil)
	defer p.Close()
	for b.Loop() {
		p.Observe(0, 4096, true)
	}
}
