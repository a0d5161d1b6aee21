package prefetch

import (
	"slices"
	"time"
)

const (
	// MaxHints bounds the ranges that wait in one volume's queue.
	MaxHints = 1 << 18

	maxPieces  = 1 << 14          // in the window
	maxHorizon = 128              // pieces that Forestall looks at
	nearby     = 16               // pieces that a read may skip and still be believed at once
	staleAfter = 30 * time.Second // without a read or a new hint
)

type place uint8

const (
	onDisk place = iota
	moving
	pooled // in a peer's RAM
	local
)

// piece is a part of the hints that one load fetches.
type piece struct {
	Range
	unread int64
	place  place
	held   int64 // its part of hints.localBytes
}

// hints is an ordered list of coming reads. Its head is cut into a window of
// pieces, as many as the caches hold; the window slides as reads consume it.
type hints struct {
	waiting []Range
	window  []piece
	first   int64             // the number of window[0]; pieces are numbered for good
	unsent  int64             // every earlier piece has left the disk
	index   map[int64][]int64 // piece numbers by offset / Piece, ascending

	bytes, localBytes int64 // of the window, and of its part in or bound for local RAM

	active  time.Duration // when it was last added to or consumed
	stalled bool          // a read missed since then
	pace    time.Duration // between pieces, when reads do not wait

	lastMatch int64 // the piece that the last read touched
	agreeing  int   // reads in a row that each touched a piece near the one before
	lost      int   // misses in a row that touched none
	suspect   int   // one more than the place in waiting where the last of those lay
	suspectAt int64 // and its offset
}

func (h *hints) empty() bool { return len(h.window) == 0 && len(h.waiting) == 0 }

func (h *hints) add(r Range, now time.Duration) bool {
	if now-h.active > staleAfter {
		h.retire(len(h.window))
		h.waiting, h.suspect = nil, 0
	}
	if len(h.waiting) >= MaxHints {
		return false
	}
	h.waiting, h.active = append(h.waiting, r), now
	return true
}

// unread lists the first ranges that no read has passed, at most limit of them.
func (h *hints) unread(limit int) (ranges []Range) {
	for _, p := range h.window[:min(len(h.window), limit)] {
		ranges = append(ranges, p.Range)
	}
	return append(ranges, h.waiting[:min(len(h.waiting), limit-len(ranges))]...)
}

// footprint is the memory that the piece's blocks take.
func (p *piece) footprint(c Conditions) int64 {
	return (p.End()+c.BlockSize-1)/c.BlockSize*c.BlockSize - p.Off/c.BlockSize*c.BlockSize
}

// fill cuts waiting ranges into pieces while the window has room.
func (h *hints) fill(c Conditions) {
	for len(h.waiting) > 0 && len(h.window) < maxPieces && h.bytes <= c.LocalRoom()+c.PeerMemory/2 {
		r := h.waiting[0].Head(c.Piece())
		if h.waiting[0] = (Range{r.End(), h.waiting[0].Length - r.Length}); h.waiting[0].Length == 0 {
			h.waiting, h.suspect = h.waiting[1:], max(h.suspect-1, 0)
		}
		h.bytes += r.Length
		if n := len(h.window); n > 0 && h.window[n-1].join(r, c.Piece()) {
			continue
		}
		if h.index == nil {
			h.index = map[int64][]int64{}
		}
		h.index[r.Off/Piece] = append(h.index[r.Off/Piece], h.first+int64(len(h.window)))
		h.window = append(h.window, piece{Range: r, unread: r.Length})
	}
	if len(h.waiting) == 0 {
		h.waiting = nil
	}
}

// join takes in a neighbour on either side, so that one load fetches both.
func (p *piece) join(r Range, size int64) bool {
	if p.place != onDisk || r.Off/size != p.Off/size || r.Off != p.End() && r.End() != p.Off {
		return false
	}
	p.Off, p.Length, p.unread = min(p.Off, r.Off), p.Length+r.Length, p.unread+r.Length
	return true
}

// retire drops the first n pieces.
func (h *hints) retire(n int) {
	for i := range h.window[:n] {
		p := &h.window[i]
		h.bytes -= p.Length
		h.release(p)
		if key := p.Off / Piece; len(h.index[key]) > 1 {
			h.index[key] = h.index[key][1:]
		} else {
			delete(h.index, key)
		}
	}
	h.window, h.first = h.window[n:], h.first+int64(n)
	if len(h.window) == 0 {
		h.window, h.index = nil, nil
	}
}

// observe slides the window, and reports whether the read followed the hints.
func (h *hints) observe(r Range, hit bool, now time.Duration) (followed bool) {
	before := h.first
	for rest := r; rest.Length > 0 && len(h.window) > 0; {
		part := rest.Head(Piece)
		followed = h.consume(part) || followed
		rest = Range{part.End(), rest.Length - part.Length}
	}
	if !followed {
		if !hit {
			h.search(r)
		}
		return false
	}
	h.lost = 0
	if n := h.first - before; n > 0 {
		if !h.stalled {
			// A pause is not the pace: it would make the loads after it late.
			sample := min((now-h.active)/time.Duration(n), 4*h.pace+jitter)
			h.pace += (sample - h.pace) / 8
		}
		h.active, h.stalled = now, false
	}
	h.stalled = h.stalled || !hit
	return true
}

// consume takes a read within one multiple of Piece. The hints before the one
// it touches are dropped, but a long jump takes three reads that agree: one
// alone may be an unhinted read that happens to touch a later hint.
func (h *hints) consume(r Range) bool {
	numbers := h.index[r.Off/Piece]
	at := slices.IndexFunc(numbers, func(n int64) bool { return h.window[n-h.first].overlap(r) > 0 })
	if at < 0 {
		return false
	}
	number := numbers[at]
	if number > h.lastMatch && number <= h.lastMatch+nearby {
		h.agreeing++
	} else if number != h.lastMatch {
		h.agreeing = 1
	}
	h.lastMatch = number
	if number > h.first+nearby && h.agreeing < 3 {
		return false
	}
	h.retire(int(number - h.first))
	for left := r.Length; left > 0 && len(h.window) > 0; h.retire(1) {
		p := &h.window[0]
		n := min(p.overlap(r), left)
		if p.unread, left = p.unread-n, left-n; p.unread > 0 {
			break
		}
	}
	return true
}

// search finds a reader that has left the whole window behind. It scans the
// waiting ranges ever more rarely, and jumps if the next miss agrees.
func (h *hints) search(r Range) {
	touches := func(w Range) bool { return w.overlap(r) > 0 }
	if from := h.suspect - 1; from >= 0 {
		h.suspect = 0
		i := slices.IndexFunc(h.waiting[from:min(from+nearby, len(h.waiting))], touches)
		if i > 0 || i == 0 && r.Off > h.suspectAt && r.Off-h.suspectAt <= 2*max(r.Length, Piece) {
			h.retire(len(h.window))
			h.waiting, h.lost = h.waiting[from+i:], 0
			end := h.waiting[0].End()
			if h.waiting[0] = (Range{r.End(), end - r.End()}); end <= r.End() {
				h.waiting = h.waiting[1:]
			}
			return
		}
	}
	if h.lost++; h.lost >= 4 && (h.lost&(h.lost-1) == 0 || h.lost%256 == 0) {
		h.suspect, h.suspectAt = 1+slices.IndexFunc(h.waiting, touches), r.Off
	}
}

// due is the time until a piece is read, if no read waits.
func (h *hints) due(i int) time.Duration { return time.Duration(i+1) * max(h.pace, jitter/4) }

// forestall is the local half of PGMS. It returns the first piece at the given
// place that must start now to arrive in time, and leaves later ones where
// they cost this node no memory.
func (h *hints) forestall(from place, fetch time.Duration, parallel int, c Conditions) (i int, ok bool) {
	var bytes int64
	var backlog time.Duration
	first := -1
	for i := range h.window[:min(len(h.window), maxHorizon)] {
		if bytes += h.window[i].Length; bytes > c.LocalRoom()/2 && i > 0 {
			break
		}
		if h.window[i].place != from {
			continue
		}
		if first < 0 {
			first = i
		}
		// Twice the fetch time, and a few reads, allow for its variance.
		if backlog += fetch / time.Duration(parallel); i < nearby/2 || 2*fetch+backlog >= h.due(i) {
			return first, true
		}
	}
	return 0, false
}

// aggressive is the global half: the first piece that is still on the disk.
// Each may end up in local RAM, for want of a peer, so it needs room there.
func (h *hints) aggressive(c Conditions) (i int, ok bool) {
	h.unsent = max(h.unsent, h.first)
	for i = int(h.unsent - h.first); i < len(h.window) && h.window[i].place != onDisk; i++ {
		h.unsent++
	}
	return i, i < len(h.window) && (i == 0 || h.localBytes < c.LocalRoom())
}

func (h *hints) send(i int, move Move, c Conditions) Job {
	p := &h.window[i]
	p.place = moving
	if p.held == 0 {
		p.held = p.footprint(c)
		h.localBytes += p.held
	}
	return Job{Range: p.Range, Move: move, Due: h.due(i), hints: h, number: h.first + int64(i)}
}

func (h *hints) release(p *piece) {
	h.localBytes -= p.held
	p.held = 0
}

// arrive notes where a load left its piece. A failed one is not tried again.
func (h *hints) arrive(j Job, o Outcome) {
	if j.number < h.first {
		return
	}
	p := &h.window[j.number-h.first]
	p.place = local
	if o.Pooled {
		p.place = pooled
		h.release(p)
	}
}
