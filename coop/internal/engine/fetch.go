package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// purpose is why blocks are fetched.
type purpose uint8

const (
	forRead   purpose = iota // a read on this node
	forLoad                  // a prefetch into this node's RAM
	forRemote                // a prefetch into another node's
	forPeer                  // a peer's request
)

// maxWaits bounds the times that a fetch waits for others before it goes alone.
const maxWaits = 3

// fetch gets a run of blocks from wherever they are. While it has claimed some
// of them it is in flight, and other fetches of those blocks wait for it.
type fetch struct {
	c       *Cache
	layer   *layer
	ctx     context.Context
	view    *view
	purpose purpose
	tag     tag
	disk    backend.Disk // nil until it is needed, for a peer
	size    int64        // of disk
	due     time.Duration

	// from names the copies being looked for. It is the layer's own key, except
	// while looking for those made before the layer was sealed.
	from   layerKey
	first  int64
	blocks []block
	data   []byte // whole blocks
	// release gives data back, unless it is the caller's.
	release func()
	fill    coherence.Fill
	// version goes on the blocks that are kept.
	version uint64
	// home merges the cluster's misses on these blocks. It is Nobody unless
	// the layer is sealed and this fetch will wait for that other node.
	home policy.ID
	// For a peer: what it asked, and the time that the disk took.
	request  requestFlags
	asker    policy.ID
	diskTime time.Duration
	credits  store.Credits

	landed chan struct{} // under layer.mu; made by the first to wait
}

// block is a fetch's state for one block.
type block struct {
	want, have store.Mask
	minVersion uint64
	source     source
	flags      store.Flags // to be stored with
	lead       policy.ID
	asked      policy.ID
	spare      policy.ID // keeps a copy of what it sent
	diskOnly   bool      // a write to it is in flight
	joined     bool      // another fetch is bringing it
	// Under layer.mu. The fetch's own goroutines may read claimed without it.
	claimed, late bool
}

func (b *block) done() bool { return b.have.Covers(b.want) }

// pending reports whether this fetch still has to get the block.
func (b *block) pending() bool { return b.claimed && !b.done() }

// cacheable reports whether it is pending, and may come from a cache.
func (b *block) cacheable() bool { return b.pending() && !b.diskOnly }

var fetches = sync.Pool{New: func() any { return new(fetch) }}

func (c *Cache) newFetch(ctx context.Context, l *layer, why purpose, t tag, first int64, count int) *fetch {
	f := fetches.Get().(*fetch)
	blocks := slices.Grow(f.blocks[:0], count)[:count]
	clear(blocks)
	*f = fetch{c: c, layer: l, ctx: ctx, view: c.view(), purpose: why, tag: t, from: l.layerKey, first: first, blocks: blocks, fill: f.fill, due: never}
	return f
}

func (d *Disk) newFetch(ctx context.Context, why purpose, off, length int64) *fetch {
	g := d.c.store.Geometry
	first, end := g.Blocks(off, length)
	f := d.c.newFetch(ctx, d.layer, why, d.tag(), first, int(end-first))
	f.disk, f.size = d.disk, d.disk.Size()
	for i := range f.blocks {
		f.blocks[i].want = g.Touched(first+int64(i), off, length)
	}
	return f
}

func (f *fetch) borrowData() {
	buffer := pagebuf.Get(int(f.c.store.Offset(int64(len(f.blocks)))))
	f.data, f.release = buffer.Bytes, buffer.Releaser()
}

func (f *fetch) free() {
	if f.release != nil {
		f.release()
	}
	*f = fetch{blocks: f.blocks, fill: f.fill}
	fetches.Put(f)
}

func (f *fetch) end() int64          { return f.first + int64(len(f.blocks)) }
func (f *fetch) key(i int) store.Key { return f.layer.key(f.first + int64(i)) }

// span is the data of the blocks from i up to j.
func (f *fetch) span(i, j int) []byte {
	return f.data[f.c.store.Offset(int64(i)):f.c.store.Offset(int64(j))]
}

func (f *fetch) place(i int) policy.Block {
	return policy.BlockOf(f.c.store.Geometry, f.key(i), f.from.lineage)
}

func (f *fetch) any(test func(*block) bool) bool {
	for i := range f.blocks {
		if test(&f.blocks[i]) {
			return true
		}
	}
	return false
}

// cooperative reports whether the policy uses peers, and there are some.
func (f *fetch) cooperative() bool { return f.view.hasPeers && f.tag.reach() == policy.Everywhere }

// run gets every block. Only a fetch for a peer or into one can end without error and leave some out.
func (f *fetch) run() error {
	f.chooseHome()
	for waits := 0; f.useRAM(); waits++ {
		others, claimed := f.claim(waits < maxWaits)
		if claimed {
			err := f.gather()
			f.land(err == nil && f.purpose != forRemote)
			if err != nil {
				return err
			}
		}
		if len(others) == 0 || f.purpose == forRemote {
			break
		}
		for _, landed := range others {
			select {
			case <-landed:
			case <-f.ctx.Done():
				return f.ctx.Err()
			}
		}
	}
	return nil
}

// useRAM takes the blocks that need no checking, and reports whether any are still missing.
func (f *fetch) useRAM() (missing bool) {
	s, l := f.c.store, f.layer
	if f.notInRAM() {
		return f.any(func(b *block) bool { return !b.done() })
	}
	for i := range f.blocks {
		b := &f.blocks[i]
		if b.done() {
			continue
		}
		var found bool
		switch {
		case f.purpose == forRead:
			found = s.Use(f.key(i), l.lineage, b.want, f.span(i, i+1), &f.credits)
		case f.purpose == forPeer:
			f.peek(i)
			found = b.done()
		case f.purpose == forLoad && f.due < never:
			found = s.Expect(f.key(i), l.lineage, b.want, f.dueAt())
		default:
			valid, flags := s.Peek(f.key(i), l.lineage, 0, nil)
			found = valid.Covers(b.want) && (l.sealed() || flags&store.Current != 0)
		}
		if found {
			b.have |= b.want
			b.source = fromRAM
		}
		missing = missing || !found
	}
	return missing
}

func (f *fetch) notInRAM() bool { return f.c.store.Lacks(f.layer.id, f.first, f.end()) }

// peek takes what RAM has of a block, if its version will do.
func (f *fetch) peek(i int) {
	b := &f.blocks[i]
	valid, flags := f.c.store.Peek(f.key(i), f.from.lineage, b.minVersion, f.span(i, i+1))
	b.have |= valid
	b.source = fromRAM
	if b.done() && flags&store.Expected == 0 {
		b.flags |= store.Reused
	}
	if b.done() && flags&store.Prefetched != 0 { // it landed since useRAM looked
		f.credits[meter.Prefetch] += int32(f.c.store.Bytes(b.want))
	}
}

// claim takes on the missing blocks. With merge it leaves out those that are
// in flight, and returns what to wait for.
func (f *fetch) claim(merge bool) (others []chan struct{}, claimed bool) {
	l := f.layer
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range f.blocks {
		if b := &f.blocks[i]; !b.done() {
			// Parts found before now may since have been overwritten.
			*b = block{want: b.want, minVersion: b.minVersion, claimed: true}
		}
	}
	for _, other := range l.flights {
		if merge && other.first < f.end() && f.first < other.end() && f.join(other) {
			if other.landed == nil {
				other.landed = make(chan struct{})
			}
			others = append(others, other.landed)
		}
	}
	if !f.any((*block).pending) {
		return others, false
	}
	f.beginFill()
	l.flights = append(l.flights, f)
	return others, true
}

// join gives up the blocks that other will bring, and reports whether there are any.
func (f *fetch) join(other *fetch) (joined bool) {
	// Two nodes that each took the other for the home would wait for each other.
	if f.purpose == forPeer && other.home != policy.Nobody {
		return false
	}
	for n := max(f.first, other.first); n < min(f.end(), other.end()); n++ {
		mine, theirs := &f.blocks[n-f.first], &other.blocks[n-other.first]
		if mine.claimed && other.brings(int(n-other.first)) {
			mine.claimed, mine.joined, joined = false, true, true
			theirs.late = theirs.late || f.purpose == forRead
		}
	}
	return joined
}

// gather tries the tiers from the nearest on.
func (f *fetch) gather() error {
	if f.purpose == forRemote {
		f.sendAhead()
		return nil
	}
	if f.layer.sealed() {
		f.gatherUnsealed()
	}
	f.gatherKnown()
	f.askDefaults()
	f.dropOvertaken()
	if !f.any((*block).pending) {
		return nil
	}
	if err := f.ctx.Err(); err != nil {
		return err
	}
	if f.purpose == forPeer {
		f.readSource()
		return nil
	}
	return f.readDisk()
}

// gatherKnown tries the places that are known, from memory, to have a block.
func (f *fetch) gatherKnown() {
	if !f.notInRAM() {
		for i := range f.blocks {
			if f.blocks[i].cacheable() {
				f.peek(i)
			}
		}
	}
	f.readSSD()
	f.followLeads()
	f.readSpill()
}

// gatherUnsealed looks for copies from before this node sealed the layer.
func (f *fetch) gatherUnsealed() {
	open := f.c.beforeSeal(f.layer.id)
	if open == nil {
		return
	}
	f.lookFor(open)
	f.gatherKnown()
	f.from = f.layer.layerKey
	for i := range f.blocks {
		f.blocks[i].minVersion, f.blocks[i].asked = 0, policy.Nobody
	}
}

// land ends the flight, and with keep stores what it brought.
func (f *fetch) land(keep bool) {
	l := f.layer
	if keep {
		f.c.throttle()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	start := f.c.now()
	f.endFill(keep)
	if keep && f.purpose != forPeer {
		f.book(f.c.now() - start)
	}
	for i := range f.blocks {
		f.blocks[i].claimed = false
	}
	i := slices.Index(l.flights, f)
	l.flights = slices.Delete(l.flights, i, i+1)
	if f.landed != nil {
		close(f.landed)
		f.landed = nil
	}
}
