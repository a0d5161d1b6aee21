// Package prefetch decides what to load ahead of a volume's reads. It does no
// I/O and no locking, and its caller tells it the time.
package prefetch

import "time"

const (
	// Piece is the size of a large load. Such loads end on its multiples, so
	// that nodes reading the same image ask for the same ranges.
	Piece = 256 << 10

	peerDepth = 8                      // loads from peers in flight
	setback   = time.Second            // pause after a load that failed
	readTime  = 250 * time.Microsecond // assumed between the reads of a stream
)

// Range is Length bytes from Off.
type Range struct{ Off, Length int64 }

// End is the offset after the last byte.
func (r Range) End() int64 { return r.Off + r.Length }

// Head is the part before the next multiple of size.
func (r Range) Head(size int64) Range { return Range{r.Off, min(r.Length, size-r.Off%size)} }

func (r Range) overlap(o Range) int64 { return max(min(r.End(), o.End())-max(r.Off, o.Off), 0) }

// Conditions are the surroundings of a decision.
type Conditions struct {
	Now                                 time.Duration
	Size, BlockSize, Memory, PeerMemory int64 // Size is the volume's
	Providers                           int
	Contended                           bool // other volumes are missing, here or at a peer
}

// LocalRoom is how much of this node's RAM a volume's unread hints may take.
func (c Conditions) LocalRoom() int64 { return c.Memory / 4 }

// Piece is smaller while others wait behind each load.
func (c Conditions) Piece() int64 {
	if c.Contended {
		return Piece / 2
	}
	return Piece
}

func (c Conditions) paths() int { return 1 + c.Providers }

// Move is one of the three of PGMS.
type Move uint8

// The moves.
const (
	DiskToLocal Move = iota
	PeerToLocal
	DiskToPeer
)

// Job is a load to be done.
type Job struct {
	Range
	Move Move
	Due  time.Duration // until it is read

	hints  *hints // its source, if it has one
	number int64
	stream bool
	around bool
	timed  bool
}

// Hinted reports whether the read comes from a hint or a profile.
func (j Job) Hinted() bool { return j.hints != nil }

// Guessed reports whether nobody asked for the load, by a hint or otherwise.
func (j Job) Guessed() bool { return j.stream || j.around }

// Outcome is what came of a Job.
type Outcome struct {
	Took     time.Duration
	Fetched  int64 // bytes that were not in local RAM
	FromDisk int64 // of those, the bytes that the disk had to read
	Pooled   bool  // they are now in a peer's RAM and not in this node's
	Failed   bool  // or the layer is not cached at all
	Declined bool  // the disk is too fast for guesses to pay
}

// Planner plans for one volume. The zero value is ready.
type Planner struct {
	hinted, profile hints
	streams         streams
	around          around
	depth           Depth

	direct, fromPeers  int // loads in flight: DiskToLocal, PeerToLocal
	diskTime, peerTime time.Duration
	pausedUntil        time.Duration
	noGuessesUntil     time.Duration
	turn               int
}

// Hint queues a range, and reports false if MaxHints are waiting.
func (p *Planner) Hint(r Range, now time.Duration) bool { return p.hinted.add(r, now) }

// Unread lists the first hints that are still to be read, unless they are stale.
func (p *Planner) Unread(limit int, now time.Duration) []Range {
	if now-p.hinted.active > staleAfter {
		return nil
	}
	return p.hinted.unread(limit)
}

// Play replaces the boot profile being followed. It has a queue of its own, so
// a boot that takes another course holds up no hints.
func (p *Planner) Play(ranges []Range, now time.Duration) {
	p.profile.retire(len(p.profile.window))
	p.profile.waiting, p.profile.suspect, p.profile.active = ranges, 0, now
}

// Observe takes a demand read, and reports whether it followed a hint. With
// detect, the other reads are searched for patterns.
func (p *Planner) Observe(r Range, hit, detect bool, c Conditions) (hinted bool) {
	for _, h := range []*hints{&p.hinted, &p.profile} {
		hinted = !h.empty() && h.observe(r, hit, c.Now) || hinted
	}
	if hinted || !detect || c.Now < p.noGuessesUntil {
		return hinted
	}
	if !hit {
		p.around.earn(r.Length)
	}
	if !p.streams.observe(r, hit, p.depth.inFlight == 0, c.LocalRoom()/2) && !hit {
		p.around.miss(r, c.Size)
	}
	return false
}

// Next returns a load to begin now. Each must be reported to Done.
func (p *Planner) Next(c Conditions) (Job, bool) {
	if c.Now < p.pausedUntil {
		return Job{}, false
	}
	for _, h := range []*hints{&p.hinted, &p.profile} {
		h.fill(c)
		if p.fromPeers < peerDepth {
			if i, ok := h.forestall(pooled, p.peerTime, peerDepth, c); ok {
				p.fromPeers++
				return h.send(i, PeerToLocal, c), true
			}
		}
	}
	j, ok := p.nextFromDisk(c)
	if !ok {
		return Job{}, false
	}
	if j.Move == DiskToLocal {
		p.direct++
	}
	j.timed = p.depth.Begin()
	return j, true
}

// nextFromDisk lets hints, the profile and streams take turns. Guesses get
// what depth is left.
func (p *Planner) nextFromDisk(c Conditions) (j Job, ok bool) {
	admitted, guessing := p.depth.Admits(false, c), p.depth.Admits(true, c) && c.Now >= p.noGuessesUntil
	for range 3 {
		switch p.turn = (p.turn + 1) % 3; {
		case p.turn == 0 && guessing:
			j, ok = p.nextOfStreams(c)
		case p.turn == 1 && admitted:
			j, ok = p.nextOf(&p.hinted, c)
		case p.turn == 2 && admitted:
			j, ok = p.nextOf(&p.profile, c)
		}
		if ok {
			return j, true
		}
	}
	if !guessing {
		return Job{}, false
	}
	r, ok := p.around.next()
	return Job{Range: r, Due: time.Second, around: true}, ok
}

func (p *Planner) nextOfStreams(c Conditions) (Job, bool) {
	for {
		r, reads, ok := p.streams.next(c.Piece())
		if !ok {
			return Job{}, false
		}
		if n := r.overlap(Range{0, c.Size}); n > 0 {
			return Job{Range: Range{max(r.Off, 0), n}, Due: time.Duration(reads+1) * readTime, stream: true}, true
		}
	}
}

func (p *Planner) nextOf(h *hints, c Conditions) (Job, bool) {
	// This node's path takes only its share, even of urgent loads: if it is the
	// bottleneck, all are urgent, and the peers' paths would stay idle.
	if limit := p.depth.Limit(); c.Providers == 0 || limit == 1 || p.direct < limit/(2*c.paths()) {
		if i, ok := h.forestall(onDisk, p.diskTime, limit, c); ok {
			return h.send(i, DiskToLocal, c), true
		}
	}
	i, ok := h.aggressive(c)
	switch {
	case !ok:
		return Job{}, false
	case c.Providers == 0:
		return h.send(i, DiskToLocal, c), true
	}
	return h.send(i, DiskToPeer, c), true
}

// Done takes the outcome of a load.
func (p *Planner) Done(j Job, o Outcome, c Conditions) {
	if j.Move == PeerToLocal {
		p.fromPeers--
	} else {
		p.depth.End(j.timed, o, c)
	}
	if j.Move == DiskToLocal {
		p.direct--
	}
	switch {
	case o.Failed:
		p.pausedUntil = c.Now + setback
	case o.Declined:
		p.noGuessesUntil = c.Now + setback
	case o.FromDisk > 0:
		p.diskTime = average(p.diskTime, o.Took)
	case j.Move == PeerToLocal && o.Fetched > 0:
		p.peerTime = average(p.peerTime, o.Took)
	}
	switch {
	case j.hints != nil:
		j.hints.arrive(j, o)
	case j.around:
		p.around.credit -= o.Fetched
	default:
		p.around.earn(o.FromDisk)
		p.streams.earn(o.FromDisk)
	}
}

func average(old, sample time.Duration) time.Duration {
	if old == 0 {
		return sample
	}
	return old + (sample-old)/8
}
