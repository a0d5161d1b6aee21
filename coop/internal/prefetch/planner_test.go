package prefetch

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// These tests run in the model's virtual time, so they are exact.

func strided(first, stride, length int64, n int) (reads []Range) {
	for i := range int64(n) {
		reads = append(reads, Range{first + i*stride, length})
	}
	return reads
}

func uniform(seed uint64, span, length int64, n int) (reads []Range) {
	rng := rand.New(rand.NewPCG(seed, 0))
	for range n {
		reads = append(reads, Range{rng.Int64N(span/length) * length, length})
	}
	return reads
}

func interleave(lists ...[]Range) (reads []Range) {
	for i := range lists[0] {
		for _, list := range lists {
			reads = append(reads, list[i])
		}
	}
	return reads
}

// shuffled reorders within groups, as a queue of that depth does.
func shuffled(reads []Range, group int) []Range {
	reads, rng := slices.Clone(reads), rand.New(rand.NewPCG(1, 0))
	for part := range slices.Chunk(reads, group) {
		rng.Shuffle(len(part), func(i, j int) { part[i], part[j] = part[j], part[i] })
	}
	return reads
}

func speedup(t *testing.T, name string, slow, fast *model, want float64) {
	t.Helper()
	got := float64(slow.c.Now) / float64(fast.c.Now)
	if t.Logf("%s: %.1fx, %d in flight, moves %v", name, got, fast.deepest, fast.moves); got < want {
		t.Errorf("%s: %.1f times as fast, want %.1f", name, got, want)
	}
}

func TestStreamsAreDetected(t *testing.T) {
	const n, k = 3000, 1 << 10
	for name, reads := range map[string][]Range{
		"sequential":       strided(0, 4*k, 4*k, n),
		"unaligned":        strided(3584, 31*512, 31*512, n),
		"reverse to zero":  strided((n-1)*8*k, -8*k, 8*k, n),
		"strided":          strided(512, 1<<20, 4*k, n),
		"every other":      strided(0, 8*k, 4*k, n),
		"strided backward": strided(8<<30, -72*k, 8*k, n),
		"out of order":     shuffled(strided(0, 4*k, 4*k, n), 8),
		"interleaved": interleave(strided(0, 4*k, 4*k, n), strided(1<<30, 16*k, 16*k, n),
			strided(4<<30, -4*k, 4*k, n), strided(8<<30, 64*k, 4*k, n), strided(16<<30, 128*k, 4*k, n)),
	} {
		without, with := farDisk().plain().run(reads), farDisk().run(reads)
		speedup(t, name, without, with, 10)
		if with.diskBytes > without.diskBytes*5/4+8<<20 {
			t.Errorf("%s: %d bytes from the disk for %d", name, with.diskBytes, without.diskBytes)
		}
	}
}

func TestStreamSurvivesRandomReadsBetween(t *testing.T) {
	lists := [][]Range{strided(0, block, block, 200)}
	for seed := range uint64(10) {
		lists = append(lists, uniform(seed, 64<<30, block, 200))
	}
	if m := farDisk().run(interleave(lists...)); m.misses > 2000+20 {
		t.Fatalf("%d of the stream's 200 reads missed", m.misses-2000)
	}
}

func TestSequentialReadKeepsASerialDiskBusy(t *testing.T) {
	m := busyDisk(1).run(strided(0, 64<<10, 64<<10, 2048))
	if streaming := 1024 * m.latency; m.c.Now > streaming*10/9 {
		t.Fatalf("took %v, and the disk needs %v", m.c.Now, streaming)
	}
}

func TestUniformReadsWasteLittle(t *testing.T) {
	for _, c := range []struct{ size, length int64 }{{64 << 20, block}, {1 << 30, block}, {256 << 20, 128 << 10}, {64 << 20, 64 << 10}} {
		without, with := farDisk().plain(), farDisk()
		with.c.Size, with.c.Memory, without.c.Memory = c.size, 16<<20, 16<<20
		reads := uniform(1, c.size, c.length, 3000)
		if a, b := without.run(reads).diskBytes, with.run(reads).diskBytes; b > a*105/100 {
			t.Errorf("%+v: %d bytes from the disk for %d", c, b, a)
		}
	}
}

func TestShortRunsTeachItToStop(t *testing.T) {
	var reads []Range
	for _, r := range uniform(1, 64<<30, 16<<10, 1000) {
		reads = append(reads, strided(r.Off, r.Length, r.Length, 4)...)
	}
	if a, b := farDisk().plain().run(reads).diskBytes, farDisk().run(reads).diskBytes; b > a*5/4 {
		t.Fatalf("%d bytes from the disk for %d", b, a)
	}
}

func TestClusteredMissesAreReadAround(t *testing.T) {
	reads := strided(32<<30, Piece, Piece, 400) // earns the credit
	for _, r := range uniform(1, 16<<30, regionSize, 40) {
		reads = append(reads, shuffled(strided(r.Off, 2*block, block, 16), 16)...)
	}
	if m := farDisk().run(reads); m.misses > 40*16/2 {
		t.Fatalf("%d misses", m.misses)
	}
}

func TestHintsHideAFarDisk(t *testing.T) {
	random := uniform(1, 64<<30, 8<<10, 2000)
	var everyThird []Range
	for i := 0; i < len(random); i += 3 {
		everyThird = append(everyThird, random[i])
	}
	reverse := strided(1<<30, -8<<10, 8<<10, 2000)
	hotcold := interleave(random[:1000], uniform(2, 1<<20, 8<<10, 1000))
	for name, c := range map[string]struct {
		hints, reads []Range
		want         float64
	}{
		"random":              {random, random, 15},
		"reverse":             {reverse, reverse, 15},
		"hotcold":             {hotcold, hotcold, 8},
		"reordered":           {random, shuffled(random, 8), 12},
		"skipped":             {random, everyThird, 8},
		"one long range":      {[]Range{{0, 32 << 30}}, strided(0, 64<<10, 64<<10, 2000), 10},
		"jump in the window":  {random, random[1000:], 12},
		"jump beyond it":      {slices.Concat(strided(0, 1<<20, Piece, 30000), random), random, 10},
		"jump in a long hint": {[]Range{{0, 32 << 30}}, strided(20<<30, 8<<10, 8<<10, 2000), 12},
	} {
		for _, nodes := range []int{1, 5} {
			m := newModel(5*time.Millisecond, nodes, 64).plain().hint(c.hints).run(c.reads)
			speedup(t, name, farDisk().plain().run(c.reads), m, c.want)
		}
	}
}

func TestHintsLongerThanTheCacheAreLoadedOnce(t *testing.T) {
	reads := shuffled(strided(0, 1<<20, 64<<10, 1000), 1000)
	m := farDisk().plain()
	m.c.Memory = 8 << 20
	if m.hint(reads).advance(time.Minute); m.diskBytes < 1<<20 || m.diskBytes > 3<<20 {
		t.Fatalf("loaded %d bytes before any read", m.diskBytes)
	}
	if m.run(reads); m.diskBytes != 1000*64<<10 || m.misses > 0 || !m.hinted.empty() {
		t.Fatalf("%d bytes from the disk, %d misses", m.diskBytes, m.misses)
	}
}

func TestDistantHintsWaitAtPeers(t *testing.T) {
	reads := strided(0, 1<<20, block, 2000)
	m := newModel(5*time.Millisecond, 5, 64).plain()
	m.hint(reads).advance(time.Second)
	if len(m.pool)+len(m.blocks) < 2000 || len(m.pool) < 1000 {
		t.Fatalf("%d blocks here, %d at peers", len(m.blocks), len(m.pool))
	}
	if m.run(reads); m.waits > 0 || m.moves[PeerToLocal] < 1000 || m.moves[DiskToLocal] == 0 {
		t.Fatalf("%d waits, moves %v", m.waits, m.moves)
	}
}

func TestHintQueueIsBoundedAndForgets(t *testing.T) {
	var p Planner
	for i := range MaxHints + 1 {
		if p.Hint(Range{0, 1}, 0) != (i < MaxHints) {
			t.Fatal("hint", i)
		}
	}
	if !p.Hint(Range{0, 1}, staleAfter+1) || len(p.hinted.waiting) != 1 {
		t.Fatal("hints that nobody read still fill the queue")
	}
}

func TestMorePathsGiveMoreSpeed(t *testing.T) {
	reads := uniform(1, 64<<30, 8<<10, 3000)
	slower := busyDisk(1).plain().hint(reads).run(reads)
	for _, nodes := range []int{2, 3, 4, 5} {
		m := busyDisk(nodes).plain().hint(reads).run(reads)
		speedup(t, "with more nodes", slower, m, 1.2)
		slower = m
	}
}

func TestNeighbourKeepsItsSpeed(t *testing.T) {
	random, sequential := uniform(1, 64<<30, 8<<10, 3000), strided(0, 64<<10, 64<<10, 3000)
	for name, c := range map[string]struct {
		hints, reads []Range
		sameNode     bool
	}{
		"hints": {random, random, true}, "hints on another node": {random, random, false}, "a stream": {nil, sequential, true},
	} {
		rate := func(m *model, hints []Range) float64 {
			m.beside, m.c.Contended, m.noise = new(neighbour), c.sameNode, rand.New(rand.NewPCG(1, 0))
			m.hint(hints).run(c.reads)
			return float64(m.beside.reads) / m.c.Now.Seconds()
		}
		before, after := rate(busyDisk(1).plain(), nil), rate(busyDisk(1), c.hints)
		if t.Log(name, after/before); after < 0.9*before {
			t.Errorf("beside %s: %.0f reads a second, down from %.0f", name, after, before)
		}
	}
}

func TestNoiseIsNotTakenForSaturation(t *testing.T) {
	reads := uniform(1, 64<<30, 8<<10, 3000)
	for _, contended := range []bool{false, true} {
		m := farDisk().plain()
		m.noise, m.c.Contended = rand.New(rand.NewPCG(1, 0)), contended
		speedup(t, "on a noisy disk", farDisk().plain().run(reads), m.hint(reads).run(reads), 10)
	}
}

func TestDepthFollowsTheDisk(t *testing.T) {
	reads := uniform(1, 64<<30, block, 9000)
	m := farDisk().plain().hint(reads[:3000]).run(reads[:3000])
	free := m.depth.Limit()
	m.paths[0] = m.paths[0][:1]
	saturated := m.hint(reads[3000:6000]).run(reads[3000:6000]).depth.Limit()
	m.paths[0] = m.paths[0][:64]
	if again := m.hint(reads[6000:]).run(reads[6000:]).depth.Limit(); free < 20 || saturated > 2 || again < 20 {
		t.Fatalf("limits: %d, then %d, then %d", free, saturated, again)
	}
}

func TestFailedLoadPausesPrefetch(t *testing.T) {
	m := farDisk()
	m.Hint(Range{0, 1 << 30}, 0)
	j, _ := m.Next(m.c)
	m.Done(j, Outcome{Failed: true}, m.c)
	_, atOnce := m.Next(m.c)
	m.c.Now += setback
	if _, later := m.Next(m.c); atOnce || !later {
		t.Fatal(atOnce, later)
	}
}

func TestProfileShortensABoot(t *testing.T) {
	var boot []Range
	for i, r := range uniform(1, 2<<30, 16<<10, 500) {
		boot = append(boot, strided(r.Off, r.Length, r.Length, 1+i%4)...)
	}
	var recorder Recorder
	for _, r := range boot {
		recorder.Add(r, 0)
	}
	ranges, err := DecodeProfile(recorder.Profile())
	if err != nil {
		t.Fatal(err)
	}
	next := shuffled(slices.Concat(boot[:300], uniform(2, 2<<30, block, 20), boot[400:]), 6)
	m := farDisk()
	m.Play(ranges, 0)
	if with, without := m.run(next).waited, farDisk().run(next).waited; with > without/5 {
		t.Fatalf("waited %v with a profile and %v without", with, without)
	}
}

func TestBookkeepingHoldsUnderAnyUse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(time.Millisecond, rapid.IntRange(1, 3).Draw(t, "nodes"), 4)
		m.c.Size, m.c.Memory = 16<<20, 2<<20
		m.c.PeerMemory /= 64
		for range rapid.IntRange(1, 20).Draw(t, "steps") {
			length := int64(512) << rapid.Int64Range(0, 9).Draw(t, "shift")
			stride := rapid.Int64Range(-2, 2).Draw(t, "stride") * length
			ranges := strided(4<<20+512*rapid.Int64Range(0, 4096).Draw(t, "first"), stride, length, rapid.IntRange(1, 8).Draw(t, "n"))
			if m.c.Contended = rapid.Bool().Draw(t, "contended"); rapid.Bool().Draw(t, "hint") {
				m.hint(ranges)
			} else {
				m.run(ranges)
			}
		}
		m.advance(m.c.Now + time.Hour)
		h := &m.hinted
		h.retire(len(h.window))
		if h.bytes != 0 || h.localBytes != 0 || m.direct != 0 || m.fromPeers != 0 || m.depth.inFlight != 0 {
			t.Fatalf("left over: %+v", h)
		}
	})
}

func TestADeclinedGuessHoldsUpNoHint(t *testing.T) {
	m := farDisk()
	for i := range int64(3) {
		m.Observe(Range{i * block, block}, false, true, m.c)
	}
	guess, ok := m.Next(m.c)
	if !ok || !guess.Guessed() {
		t.Fatalf("a stream gave %+v, %v", guess, ok)
	}
	m.Done(guess, Outcome{Declined: true}, m.c)
	m.Observe(Range{3 * block, 64 * block}, false, true, m.c)
	if j, ok := m.Next(m.c); ok {
		t.Errorf("it guessed again at once: %+v", j)
	}
	m.Hint(Range{1 << 30, block}, m.c.Now)
	if j, ok := m.Next(m.c); !ok || j.Guessed() {
		t.Errorf("the hint gave %+v, %v", j, ok)
	}
}
