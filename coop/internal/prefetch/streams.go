package prefetch

const (
	maxStreams  = 32
	maxWindow   = 16 << 20 // bytes ahead of one stream
	maxStrides  = 128      // reads ahead of a strided one
	established = 4        // reads after which a stream may be read out of order
	disorder    = 32       // by how many reads
	pageSize    = 4096
	largeRead   = 32 << 10
)

// How far a stream is read ahead.
const (
	confidence  = 0.6     // that the stream gets that far
	ramp        = 2       // at most this many times its length so far
	wasteShare  = 12      // streams earn one byte to waste for this many loaded
	risk        = 4       // and one of them stakes this fraction of that
	firstCredit = 8 << 20 // before anything is earned
)

// stream is a run of reads, or a single miss that may begin one.
//
// Positions grow in the direction of travel: they are offsets going forward,
// negated offsets in reverse, and counts of reads for a strided stream.
type stream struct {
	last      Range
	direction int64 // 1 or -1; 0 if strided or not known yet
	stride    int64 // while reads is 1, a guess
	reads     int64
	large     bool  // began with a large read
	skipped   int64 // recent bytes that it passed over
	seen      int64 // streams.clock at its last read

	position, issued, target int64
	charged                  int64 // bytes
}

func (s *stream) strided() bool { return s.reads > 1 && s.direction == 0 }

// lengths learns how long a volume's streams last: element i counts those that
// reached i reads. That decides how far ahead it pays to read, so a volume
// whose runs are short or absent stops paying for wrong guesses.
type lengths [33]float32

func (l *lengths) reach(reads int64) {
	if reads >= int64(len(l)) {
		return
	}
	// Lone misses are many, and must not make it forget the streams too soon.
	if l[reads]++; l[1] > 1024 || l[2] > 64 {
		for i := range l {
			l[i] *= 0.75
		}
	}
}

// expect returns how many more reads a stream is likely to make.
func (l *lengths) expect(reads int64) int64 {
	var benefit float32 // of the doubt, which a lone miss does not get
	if reads > 1 {
		benefit = 2
	}
	for end := reads + 1; end < int64(len(l)) && end <= (1+ramp)*reads; end++ {
		if l[end]+benefit < confidence*(l[reads]+2) {
			return end - 1 - reads
		}
	}
	return ramp * reads
}

// streams detects sequential, reverse and strided reads, interleaved.
type streams struct {
	table        [maxStreams]stream
	small, large lengths
	clock        int64
	credit       int64 // bytes that may still be wasted, less firstCredit
}

func (t *streams) earn(bytes int64) { t.credit = min(t.credit+bytes/wasteShare, risk*maxWindow) }

// charge counts what lies ahead of a stream as waste. If it was only resting,
// observe pays that back.
func (t *streams) charge(s *stream) {
	if s.reads == 0 || s.charged > 0 {
		return
	}
	s.target, s.charged = s.issued, s.issued-s.position
	if s.strided() {
		s.charged *= s.last.Length
	}
	t.credit = max(t.credit-s.charged, -firstCredit)
}

// observe reports whether the read continues a stream. room bounds the bytes
// ahead of all streams. settled means that no load is in flight.
func (t *streams) observe(r Range, hit, settled bool, room int64) bool {
	t.clock++
	if s := &t.table[t.clock%maxStreams]; t.clock-s.seen > maxStreams {
		t.charge(s)
	}
	for i := range t.table {
		if s := &t.table[i]; s.reads > 0 && s.follow(r) {
			t.credit += s.charged
			s.seen, s.charged = t.clock, 0
			s.reads++
			t.lengthsOf(s).reach(s.reads)
			if !hit && settled && s.reads > 2*established && s.position < s.issued {
				// What was loaded is gone again: the cache cannot hold this much.
				s.reads, s.issued = max(s.reads/4, established), s.position
			}
			t.aim(s, room)
			return true
		}
	}
	if !hit {
		t.aim(t.begin(r), room)
	}
	return false
}

func (t *streams) lengthsOf(s *stream) *lengths {
	if s.large {
		return &t.large
	}
	return &t.small
}

// follow moves the stream on if the read belongs to it.
func (s *stream) follow(r Range) bool {
	switch {
	case s.strided():
		delta := r.Off - s.last.Off
		if r.Length != s.last.Length || delta%s.stride != 0 || delta/s.stride < 1 || delta/s.stride > established {
			return false
		}
		s.position += delta / s.stride
	case s.reads > 1:
		return s.extend(r)
	case r.Off > s.last.Off && r.End() > s.last.End() && r.Off-s.last.End() <= r.Length/2:
		s.direction, s.position = 1, r.End()
	case r.Off < s.last.Off && r.End() < s.last.End() && s.last.Off-r.End() <= r.Length/2:
		s.direction, s.position, s.issued = -1, -r.Off, -r.Off
	case s.stride != 0 && r.Off-s.last.Off == s.stride && r.Length == s.last.Length:
		s.position, s.issued = 0, 0
	default:
		return false
	}
	s.last = r
	return true
}

func (s *stream) extend(r Range) bool {
	start := r.Off
	if s.direction < 0 {
		start = -r.End()
	}
	gap := start - s.position
	behind, ahead := r.Length-1, r.Length/2
	if s.reads >= established {
		behind, ahead = disorder*r.Length, disorder*r.Length-s.skipped
	}
	// A read behind belongs only if it can fill a gap; otherwise it is a reread.
	if gap > ahead || gap < -behind || gap <= -r.Length && s.skipped == 0 {
		return false
	}
	s.skipped = max(s.skipped+max(gap, -r.Length)-r.Length/4, 0)
	s.position, s.last = max(s.position, start+r.Length), r
	return true
}

// begin replaces the stalest entry. Real streams age slowly, so that random
// reads between theirs do not push them out.
func (t *streams) begin(r Range) *stream {
	var victim *stream
	var oldest, stride int64 = -1, 0
	for i := range t.table {
		s := &t.table[i]
		age := t.clock - s.seen
		switch delta := r.Off - s.last.Off; {
		case s.reads == 0:
			age = 1 << 62
		case s.reads >= established:
			age /= 16
		case s.reads == 1 && s.last.Length == r.Length && (stride == 0 || abs(delta) < abs(stride)):
			stride = delta
		}
		if age > oldest {
			victim, oldest = s, age
		}
	}
	t.charge(victim)
	*victim = stream{last: r, stride: stride, reads: 1, large: r.Length >= largeRead, seen: t.clock, position: r.End()}
	t.lengthsOf(victim).reach(1)
	return victim
}

func (t *streams) aim(s *stream, room int64) {
	ahead := t.lengthsOf(s).expect(s.reads)
	// A stream's last window is always wasted, so it may risk only a part of
	// what earlier loads have earned, or of its own length.
	window := min(ahead*s.last.Length, max((firstCredit+t.credit)/risk, max(2, s.reads/16)*s.last.Length), maxWindow)
	if window > room/maxStreams {
		window = min(window, room/t.active())
	}
	s.issued = max(s.issued, s.position)
	// Loads that share no block need not wait for each other.
	if s.target = s.position; window > 0 {
		s.target = (s.position + window + pageSize - 1) &^ (pageSize - 1)
	}
	if s.strided() {
		s.target = s.position + min(window/s.last.Length, maxStrides)
	}
}

func (t *streams) active() int64 {
	var n int64
	for i := range t.table {
		if s := &t.table[i]; s.reads > 1 && t.clock-s.seen < 2*maxStreams {
			n++
		}
	}
	return max(n, 1)
}

// next returns a range for the stream that is closest to running dry, and the
// number of reads until it is needed. The range may lie outside the volume.
func (t *streams) next(piece int64) (r Range, reads int64, ok bool) {
	var best *stream
	for i := range t.table {
		s := &t.table[i]
		missing, lead := s.target-s.issued, s.issued-s.position
		if missing <= 0 {
			continue
		}
		if !s.strided() {
			// Few large loads cost the disk less than many small ones.
			if missing < min(lead, piece) {
				continue
			}
			lead /= s.last.Length
		}
		if best == nil || lead < reads {
			best, reads = s, lead
		}
	}
	if best == nil {
		return Range{}, 0, false
	}
	return best.take(piece), reads, true
}

func (s *stream) take(piece int64) Range {
	if s.strided() {
		s.issued++
		return Range{s.last.Off + (s.issued-s.position)*s.stride, s.last.Length}
	}
	start := s.issued
	s.issued = min(s.target, start&^(piece-1)+piece)
	if s.direction < 0 {
		return Range{-s.issued, s.issued - start}
	}
	return Range{start, s.issued - start}
}

func abs(n int64) int64 { return max(n, -n) }
