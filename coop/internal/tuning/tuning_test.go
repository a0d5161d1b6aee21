package tuning

import (
	"testing"
	"time"
)

const (
	us = time.Microsecond
	// keep is what it costs to keep a block in these tests.
	keep = 2 * us
)

var scene = Scene{Now: time.Hour, Trial: 1000, Pool: 3000, Trip: 100 * us}

// load is reads of one block, of which hits in a hundred would hit.
type load struct {
	disk        time.Duration
	depth, hits int
}

// run returns the number of reads before first misses were skipped, or -1.
func (l load) run(b *Benefit, reads int) (skippedAt int) {
	skippedAt = -1
	for range l.depth - 1 {
		b.BeginMiss()
		defer b.EndMiss()
	}
	for i := range reads {
		if i%100 < l.hits {
			b.Hit(1)
			continue
		}
		b.BeginMiss()
		skips := b.Skips(scene)&FirstMisses != 0
		if skips && skippedAt < 0 {
			skippedAt = i
		}
		if b.DiskRead(l.disk, 4096, 1); !skips || b.Probe() {
			b.Kept(keep, 1)
		}
		b.Missed(1, scene)
		b.EndMiss()
	}
	return skippedAt
}

func TestFirstMissesAreKeptWhereThatPays(t *testing.T) {
	for name, c := range map[string]struct {
		load
		skips bool
	}{
		"memory, no reuse":              {load{3 * us, 1, 0}, true},
		"memory, some reuse":            {load{3 * us, 1, 15}, true},
		"memory, much reuse":            {load{3 * us, 1, 30}, false},
		"fast flash, no reuse":          {load{12 * us, 8, 0}, true},
		"fast flash, a little reuse":    {load{12 * us, 8, 16}, false},
		"fast flash, a reader to serve": {load{12 * us, 1, 0}, false},
		"a flash array, no reuse":       {load{100 * us, 32, 0}, false},
		"a stream at 110 MB/s":          {load{37 * us, 8, 0}, false},
		"a hard disk, no reuse":         {load{5000 * us, 32, 0}, false},
	} {
		if at := c.run(new(Benefit), 20_000); (at >= 0) != c.skips || c.skips && c.hits == 0 && at != int(scene.Trial) {
			t.Errorf("%s: skipped from read %d on", name, at)
		}
	}
}

func TestAReaderThatWaitsKeepsPrefetchOnADiskThatIsSlowToBegin(t *testing.T) {
	for took, skips := range map[time.Duration]bool{10 * us: true, 30 * us: false} {
		var b Benefit
		for range scene.Trial {
			b.DiskRead(took, 128<<10, 32)
			b.Kept(32*keep, 32)
			b.Missed(32, scene)
		}
		if got := b.Skips(scene)&FirstMisses != 0; got != skips {
			t.Errorf("at %v a read it skips: %v", took, got)
		}
	}
}

func TestKeepingResumesWhenThingsChange(t *testing.T) {
	for name, change := range map[string]func(*Benefit){
		"hits return":            func(b *Benefit) { load{3 * us, 1, 100}.run(b, 1001) },
		"the disk is saturated":  func(b *Benefit) { load{30_000 * us, 32, 0}.run(b, 100) },
		"the cache is dropped":   (*Benefit).Forgive,
		"another node reads too": func(b *Benefit) { b.Share(scene.Now) },
	} {
		var b Benefit
		load{3 * us, 8, 0}.run(&b, 5000)
		before := b.Skips(scene)
		if change(&b); before&FirstMisses == 0 || b.Skips(scene)&FirstMisses != 0 {
			t.Errorf("%s: skips %b, then %b", name, before, b.Skips(scene))
		}
	}
}

func TestAStallDoesNotMakeKeepingLookDear(t *testing.T) {
	var b Benefit
	flash := load{100 * us, 32, 0}
	flash.run(&b, 5000)
	if b.Kept(time.Second, 1); flash.run(&b, 100) >= 0 {
		t.Error("first misses are skipped")
	}
}

func TestPrefetchedBlocksAreNoReuse(t *testing.T) {
	var b Benefit
	load{10 * us, 8, 0}.run(&b, EnoughSamples)
	for range scene.Trial {
		b.Prefetched(1, scene)
		b.Hit(1)
	}
	if b.Skips(scene)&FirstMisses == 0 {
		t.Error("a prefetched scan goes on filling the cache")
	}
}

func TestBulkWritesAreSkippedOnceTheyFillThePoolUnread(t *testing.T) {
	for disk, skips := range map[time.Duration]bool{3 * us: true, 100 * us: false} {
		var b Benefit
		for written := int64(100); written < 2*scene.Pool; written += 100 {
			b.BeginWrite(100)
			if got := b.Skips(scene)&BulkWrites != 0; got != (skips && written > scene.Pool) {
				t.Fatalf("%v a block, %d written: skips is %v", disk, written, got)
			}
			b.DiskWrite(100*disk, 100*4096, 100)
			b.Kept(100*keep, 100)
			b.EndWrite()
		}
		if b.Hit(1); b.Skips(scene)&BulkWrites != 0 {
			t.Error("a read did not end it")
		}
	}
}

func TestOnADiskAsQuickAsAPeerOnlyReusePaysForTraffic(t *testing.T) {
	var b Benefit
	skips := func(after, trip time.Duration) bool {
		s := scene
		s.Now, s.Trip = s.Now+after, trip
		return b.Skips(s)&Peers != 0
	}
	load{200 * us, 1, 0}.run(&b, EnoughSamples)
	if !skips(0, 100*us) || skips(0, 20*us) || skips(0, 0) || !b.Promising(scene.Pool) {
		t.Error("with no reuse, only a quick or unmeasured peer, or a written or reused block, is worth the traffic")
	}
	if b.Fetched(1, 0, scene.Pool); skips(0, 100*us) {
		t.Error("reuse does not resume the traffic")
	}
	if b.Fetched(0, reuseCredit, scene.Pool); !skips(0, 100*us) {
		t.Error("misses do not stop it")
	}
	if b.Share(scene.Now); skips(0, 100*us) || !skips(SharedMemory, 100*us) {
		t.Error("another reader does not resume it for a while")
	}
}

func TestContentionMeansAnotherUser(t *testing.T) {
	var c Contention
	c.Note(1, time.Second)
	if c.Beside(1, 0) || !c.Beside(2, 0) {
		t.Error("with one user")
	}
	c.Note(2, time.Second)
	c.Note(2, time.Second)
	if !c.Beside(1, 0) || !c.Beside(2, 0) || c.Beside(2, time.Second) {
		t.Error("with two users")
	}
}

func TestAGaugeIgnoresStallsAndNoticesRecovery(t *testing.T) {
	var disk, tier Gauge
	disk.Add(time.Millisecond, LongWindow)
	for _, step := range []struct {
		samples []time.Duration
		slower  bool
	}{
		{[]time.Duration{time.Second, time.Second, time.Millisecond}, false},
		{[]time.Duration{10 * time.Millisecond}, true},
		{[]time.Duration{time.Millisecond}, false},
	} {
		for i := range 3 * ShortWindow {
			tier.Add(step.samples[i%len(step.samples)], ShortWindow)
		}
		if tier.SlowerThan(&disk, TierMargin) != step.slower {
			t.Errorf("after %v, slower is %v", step.samples, !step.slower)
		}
	}
}
