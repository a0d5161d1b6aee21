package engine

import (
	"context"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/disktier"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// A read is cut into at most this many disk requests for each 128 KiB. Past
	// that, it is quicker to read again the cached blocks between the missing ones.
	runsPerUnit = 2
	// A cache's answer is late after a few times its usual time, within these bounds.
	minPatience, maxPatience = 10 * time.Millisecond, 500 * time.Millisecond
	// lookupTimeout ends a lookup that no disk read has overtaken.
	lookupTimeout = 2 * time.Second
)

// run is the blocks of a fetch from one index up to another.
type run struct{ from, to int }

// runs appends the runs of the blocks that pass a test.
func (f *fetch) runs(runs []run, test func(i int) bool) []run {
	for i := range f.blocks {
		switch last := len(runs) - 1; {
		case !test(i):
		case last >= 0 && runs[last].to == i:
			runs[last].to++
		default:
			runs = append(runs, run{i, i + 1})
		}
	}
	return runs
}

func (f *fetch) readDisk() error {
	var space [4]run
	runs := f.runs(space[:0], func(i int) bool { return f.blocks[i].pending() })
	all := run{runs[0].from, runs[len(runs)-1].to}
	if len(runs) == 1 || len(runs) > runsPerUnit*(1+len(f.span(all.from, all.to))>>17) {
		return f.readRun(all)
	}
	apart := append([]run(nil), runs...)
	return together(len(apart), func(i int) error { return f.readRun(apart[i]) })
}

func (f *fetch) readRun(r run) error {
	err := f.c.readBlocks(f.layer, f.disk, f.size, f.span(r.from, r.to), f.first+int64(r.from))
	for i := r.from; i < r.to; i++ {
		if b := &f.blocks[i]; err != nil {
			b.have = 0 // a failed read may have left anything, also over the blocks already found
		} else if b.pending() {
			b.have, b.source = f.c.store.Full(), fromDisk
		}
	}
	return err
}

// readBlocks reads whole blocks, with zeros past size. The first must start before size.
func (c *Cache) readBlocks(l *layer, disk backend.Disk, size int64, p []byte, first int64) error {
	off := c.store.Offset(first)
	n := min(int64(len(p)), size-off)
	clear(p[n:])
	return c.timedRead(l, disk, p[:n], off)
}

// readSource reads the disk for a peer. If that fails, the peer will try its own path.
func (f *fetch) readSource() {
	if f.request&mayLoad == 0 || f.c.config.Source == nil {
		return
	}
	disk, release, err := f.c.config.Source(f.layer.id)
	if err != nil {
		return
	}
	defer release()
	f.disk, f.size = disk, disk.Size()
	if f.c.store.Offset(f.end()-1) >= f.size {
		return
	}
	start := f.c.now()
	if f.readDisk() == nil {
		f.diskTime = f.c.now() - start
	}
}

func (k Key) onSSD() disktier.Key {
	return disktier.Key{Layer: k.Layer, Lineage: k.Term, Block: k.Block}
}

func (f *fetch) tierKey(i int) Key { return Key{f.from.id, f.from.lineage, f.first + int64(i)} }

func (f *fetch) onSSD(i int) bool {
	return f.c.ssd.Has(f.tierKey(i).onSSD(), f.blocks[i].minVersion)
}

func (f *fetch) spilled(i int) bool {
	return f.c.config.Spill != nil && f.tag.reach() == policy.Everywhere && f.c.config.Spill.Has(f.tierKey(i), f.blocks[i].minVersion)
}

func (f *fetch) readSSD() {
	ssd := f.c.ssd.Tier()
	if ssd == nil {
		return
	}
	f.readTier(fromSSD, f.onSSD, func(_ context.Context, first Key, minVersions []uint64, p []byte) []bool {
		return ssd.Get(first.onSSD(), minVersions, p)
	})
}

func (f *fetch) readSpill() {
	if f.c.config.Spill != nil {
		f.readTier(fromSpill, f.spilled, f.c.config.Spill.Get)
	}
}

// readTier reads from a tier of whole blocks, unless it is slower than the disk.
func (f *fetch) readTier(tier source, has func(i int) bool, get func(context.Context, Key, []uint64, []byte) []bool) {
	runs := f.runs(nil, func(i int) bool { return f.blocks[i].cacheable() && has(i) })
	latency := &f.c.latency[tier]
	margin := tuning.TierMargin
	if tier == fromSpill && f.purpose == forLoad {
		margin = tuning.AheadMargin
	}
	if len(runs) == 0 || !latency.WorthTrying(&f.layer.benefit.Reads, margin) {
		return
	}
	_ = together(len(runs), func(n int) error {
		r := runs[n]
		minVersions := make([]uint64, r.to-r.from)
		for i := range minVersions {
			minVersions[i] = f.blocks[r.from+i].minVersion
		}
		read := func(ctx context.Context) {
			start := f.c.now()
			found := get(ctx, f.tierKey(r.from), minVersions, f.span(r.from, r.to))
			latency.Add(tuning.PerUnit(f.c.now()-start, len(f.span(r.from, r.to))), tuning.ShortWindow)
			for i := range minVersions {
				b := &f.blocks[r.from+i]
				b.have = 0 // a failed read may have left anything
				if i < len(found) && found[i] {
					b.have, b.source = f.c.store.Full(), tier
					b.flags |= store.Reused
				}
			}
		}
		if tier == fromSSD { // it cannot be interrupted, and has a deadline of its own
			read(f.ctx)
		} else {
			f.race(f.c.ctx, latency, r, func(int) bool { return true }, read)
		}
		return nil
	})
}

// race runs a lookup of the chosen blocks in r. If the lookup is late, the
// disk is asked too, and the first to answer wins.
func (f *fetch) race(parent context.Context, usual *tuning.Gauge, r run, chosen func(i int) bool, lookup func(context.Context)) (diskWon bool) {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	if f.ctx.Done() != nil {
		defer context.AfterFunc(f.ctx, cancel)()
	}
	// The disk's read may outlast the fetch, so it uses nothing of it.
	c, l, disk, size, first := f.c, f.layer, f.disk, f.size, f.first+int64(r.from)
	length := int(c.store.Offset(int64(r.to - r.from))) // a prefetch into a peer has no data to measure
	patience := min(max(4*usual.Mean(), 2*l.benefit.Reads.Mean(), minPatience)*time.Duration(1+length>>18), maxPatience)
	if f.purpose != forRead {
		disk = nil
	}
	result := make(chan *pagebuf.Buffer, 1)
	late := c.alarms.set(patience, func() {
		defer time.AfterFunc(lookupTimeout, cancel).Stop()
		if disk != nil && ctx.Err() == nil && c.racing.TryAcquire(int64(length)) {
			c.counters.races.Add(1)
			if buffer := pagebuf.Get(length); c.readBlocks(l, disk, size, buffer.Bytes, first) == nil {
				result <- buffer
				cancel()
			}
			c.racing.Release(int64(length))
		}
		<-ctx.Done()
	})
	lookup(ctx)
	c.alarms.stop(late)
	select {
	case buffer := <-result:
		for i := r.from; i < r.to; i++ {
			if b := &f.blocks[i]; chosen(i) && !b.done() {
				copy(f.span(i, i+1), buffer.Bytes[c.store.Offset(int64(i-r.from)):])
				b.have, b.source = c.store.Full(), fromDisk
			}
		}
		buffer.Release()
		return true
	default:
		return false
	}
}
