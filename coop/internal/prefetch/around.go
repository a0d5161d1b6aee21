package prefetch

const (
	regionSize    = 128 << 10
	recentRegions = 64
	clustered     = 0.15 // share of regions missed again soon, above which it pays
	aroundShare   = 16   // one byte may be guessed for this many fetched anyway
	aroundCredit  = 32 << 20
	aroundQueue   = 16
)

// around reads the rest of a region at its second miss, while misses that
// belong to no stream cluster: a directory, an index, a program being paged in.
type around struct {
	recent [recentRegions]struct {
		region          int64 // plus one
		again, complete bool
	}
	hand       int
	clustering float64
	credit     int64
	queue      []Range
}

func (a *around) earn(bytes int64) { a.credit = min(a.credit+bytes/aroundShare, aroundCredit) }

func (a *around) miss(r Range, volume int64) {
	region, at := r.Off/regionSize+1, 0
	for at < recentRegions && a.recent[at].region != region {
		at++
	}
	if at == recentRegions {
		e := &a.recent[a.hand]
		e.region, e.again, e.complete = region, false, false
		a.hand = (a.hand + 1) % recentRegions
		a.clustering -= a.clustering / recentRegions
		return
	}
	e := &a.recent[at]
	if !e.again {
		e.again = true
		a.clustering += 1.0 / recentRegions
	}
	// Uniform reads of a small volume come back to a region too, by chance.
	chance := recentRegions * regionSize / float64(max(volume, 1))
	if e.complete || a.clustering < clustered+2*chance || a.credit < regionSize {
		return
	}
	e.complete = true
	start := (region - 1) * regionSize
	for _, side := range []Range{{start, r.Off - start}, {r.End(), min(start+regionSize, volume) - r.End()}} {
		if side.Length > 0 {
			a.queue = append(a.queue[max(len(a.queue)+1-aroundQueue, 0):], side)
		}
	}
}

// next returns the newest guess: an old one is the least likely to be in time.
func (a *around) next() (r Range, ok bool) {
	if len(a.queue) == 0 || a.credit <= 0 {
		return Range{}, false
	}
	r, a.queue = a.queue[len(a.queue)-1], a.queue[:len(a.queue)-1]
	return r, true
}
