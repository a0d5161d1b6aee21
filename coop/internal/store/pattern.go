package store

import "math/bits"

// pattern is the replacement of PIBUS. It classifies regions by how they are
// read, and evicts one-off blocks first, then the block whose estimated next
// access is furthest away. Time counts the accesses to one set.
type pattern struct {
	clock   uint32
	rhythms []rhythm // one for each slot
	regions []region // outlive the blocks in them
}

// rhythm is what is known of the accesses to a block or a region. With no
// period it is unknown or one-off. With one it is looping, or single-clustered
// once that period has passed with no access. With two it is multi-clustered.
type rhythm struct {
	last uint32
	// within is the period of a loop or inside a cluster, and between that from cluster to cluster.
	within, between uint32
}

type region struct {
	rhythm        // of passes: a pass ends when a block is accessed again
	tag    uint32 // 0 if empty
	seen   uint32 // blocks accessed in this pass
}

const (
	regionBlocks = 32
	// slotsPerRegion sizes the table: it covers up to 16 times the cache.
	slotsPerRegion = 2
	regionWays     = 4
	// A region is one-off once this many of its blocks were accessed, and none twice.
	oneOffThreshold = 4
	// A cluster is over after this many periods with no access.
	clusterGap = 3
)

func regionCount(ways int) int { return (ways/slotsPerRegion/regionWays + 1) * regionWays }

func (r *rhythm) observe(now uint32) {
	interval := max(now-r.last, 1)
	r.last = now
	switch {
	case r.within == 0:
		r.within = interval
	case interval/clusterGap > r.within:
		r.between = interval
	case interval < r.within/clusterGap:
		r.within, r.between = interval, r.within
	default:
		r.within = r.within/2 + (interval+1)/2
	}
}

// distance estimates the time to the next access.
func (r *rhythm) distance(now uint32) uint64 {
	age := now - r.last
	for _, period := range [...]uint32{r.within, r.between} {
		if age <= period {
			return uint64(period - age)
		}
		if age/clusterGap < period && r.between == 0 || age-period < period/2 {
			return uint64(age - period)
		}
	}
	// Unknown, or a cluster that is over: least recently used first.
	return uint64(age) * 2
}

// visit records an access in the block's region.
func (p *pattern) visit(key Key) *region {
	p.clock++
	hash := key.Hash(regionBlocks)
	tag := uint32(hash) | 1
	bucket := p.regions[int(Mix(hash)%uint64(len(p.regions)/regionWays))*regionWays:][:regionWays]
	r := &bucket[0]
	for i := range bucket {
		if other := &bucket[i]; other.tag == tag {
			r = other
			break
		} else if r.tag != 0 && (other.tag == 0 || p.clock-other.last > p.clock-r.last) {
			r = other
		}
	}
	if r.tag != tag {
		*r = region{tag: tag, rhythm: rhythm{last: p.clock}}
	}
	bit := uint32(1) << (key.Block % regionBlocks)
	if r.seen&bit != 0 {
		r.observe(p.clock)
		r.seen = 0
	}
	r.seen |= bit
	return r
}

func (p *pattern) admit(s *set, w way) queueID {
	r := p.visit(s.slot(w).Key)
	p.rhythms[w-1] = rhythm{last: p.clock, within: r.within, between: r.between}
	count := bits.OnesCount32(r.seen)
	if r.within != 0 || count <= oneOffThreshold {
		return ownMain
	}
	if count == oneOffThreshold+1 {
		p.demote(s, w, r.seen)
	}
	return ownSmall
}

// demote makes one-offs of the blocks that came while the region of newest was still unknown.
func (p *pattern) demote(s *set, newest way, blocks uint32) {
	key := s.slot(newest).Key
	for first := key.Block &^ (regionBlocks - 1); blocks != 0; blocks &= blocks - 1 {
		key.Block = first + int64(bits.TrailingZeros32(blocks))
		if w, sl := s.find(key.Hash(s.store.consecutive), key); sl != nil && w != newest && sl.queue == ownMain && sl.uses == 0 {
			s.move(w, ownSmall)
		}
	}
}

func (p *pattern) reuse(s *set, w way) {
	p.visit(s.slot(w).Key)
	p.rhythms[w-1].observe(p.clock)
	if s.slot(w).queue == ownSmall {
		s.move(w, ownMain)
	}
}

func (p *pattern) victim(s *set) way {
	oneOff, rest := &s.queues[ownSmall], &s.queues[ownMain]
	if rest.length == 0 || oneOff.length > s.limit/reserveDivisor {
		return oneOff.oldest
	}
	// In a loop the newest block is needed last, so it always competes with
	// the next few of a hand that goes round the queue.
	best := rest.newest
	furthest := p.rhythms[best-1].distance(p.clock)
	for range min(samples, rest.length) {
		w := rest.oldest
		if d := p.rhythms[w-1].distance(p.clock); d > furthest {
			best, furthest = w, d
		}
		s.move(w, ownMain)
	}
	return best
}
