package store

// s3fifo is S3-FIFO (Yang et al., SOSP 2023). A new block waits in a small
// queue, and reaches the main one only by being used again, or by coming back
// while its ghost is remembered. So a scan passes through the small queue alone.
type s3fifo struct{}

const (
	smallDivisor  = 10
	promotionUses = 2
)

func (s3fifo) admit(s *set, w way) queueID {
	if s.slot(w).Flags&frequent != 0 {
		return ownMain
	}
	return ownSmall
}

func (s3fifo) reuse(*set, way) {}

func (s3fifo) victim(s *set) way {
	small, main := &s.queues[ownSmall], &s.queues[ownMain]
	for {
		if main.length == 0 || small.length*smallDivisor > small.length+main.length {
			w := small.oldest
			sl := s.slot(w)
			if sl.uses < promotionUses {
				s.ghosts.add(sl.Key)
				return w
			}
			sl.uses = 0
			sl.Flags |= frequent
			s.move(w, ownMain)
			continue
		}
		w := main.oldest
		sl := s.slot(w)
		if sl.uses == 0 {
			return w
		}
		sl.uses--
		s.move(w, ownMain)
	}
}

// ghosts remembers about as many evicted keys as a set has slots. A cell has
// 16 bits of a key's hash and 16 of the time, counted in additions.
type ghosts struct {
	cells []uint32 // ghostWays to a bucket
	added uint64
}

const (
	ghostWays     = 8
	ghostsPerSlot = 2
	// ghostLife is in ticks, of which ghostTicks pass while a set turns over once.
	ghostLife, ghostTicks = 230, 256
)

func ghostCells(ways int) int { return (ways*ghostsPerSlot + ghostWays - 1) / ghostWays * ghostWays }

func (g *ghosts) locate(key Key) (bucket []uint32, tag uint32, now uint16) {
	hash := key.Hash(1)
	at := int((hash >> 32) * uint64(len(g.cells)/ghostWays) >> 32)
	now = uint16(g.added * ghostTicks * ghostsPerSlot / uint64(len(g.cells)))
	return g.cells[at*ghostWays:][:ghostWays], max(uint32(uint16(hash)), 1), now
}

func (g *ghosts) add(key Key) {
	g.added++
	bucket, tag, now := g.locate(key)
	oldest := 0
	for i, cell := range bucket {
		if cell == 0 {
			oldest = i
			break
		}
		if now-uint16(cell) > now-uint16(bucket[oldest]) {
			oldest = i
		}
	}
	bucket[oldest] = tag<<16 | uint32(now)
}

// take reports whether the key is remembered, and forgets it.
func (g *ghosts) take(key Key) bool {
	if g.added == 0 {
		return false
	}
	bucket, tag, now := g.locate(key)
	for i, cell := range bucket {
		if cell>>16 == tag {
			bucket[i] = 0
			return now-uint16(cell) <= ghostLife
		}
	}
	return false
}
