package backup

import "fmt"

// probe asks a source about ranges that go upwards, and remembers the last answer.
type probe struct {
	ask        func(off, length int64) (run int64, set bool, err error)
	start, end int64
	set        bool
}

// next returns the first offset in the range that is set, or end.
func (p *probe) next(off, end int64) (int64, error) {
	for ; off < end; off = p.end {
		if off < p.start || off >= p.end {
			run, set, err := p.ask(off, end-off)
			if err != nil {
				return 0, err
			}
			if run <= 0 {
				return 0, fmt.Errorf("the snapshot describes no bytes at %d", off)
			}
			p.start, p.end, p.set = off, off+run, set
		}
		if p.set {
			return off, nil
		}
	}
	return end, nil
}

func (p *probe) any(off, end int64) (bool, error) {
	at, err := p.next(off, end)
	return at < end, err
}

// blocksOf returns the blocks that are set in each chunk of a leaf.
func (p *probe) blocksOf(start, end int64) (set [fanOut]blocks, err error) {
	for off := start; ; {
		if off, err = p.next(off, end); err != nil || off >= end {
			return set, err
		}
		for off = off / blockSize * blockSize; off < min(p.end, end); off += blockSize {
			set[(off-start)/chunkSize] |= 1 << (off / blockSize % chunkBlocks)
		}
	}
}

// leafPlan says what must be read for a leaf.
type leafPlan struct{ changed, mapped [fanOut]blocks }

func (p *leafPlan) reads(i int) bool { return p.changed[i] != 0 && p.mapped[i] != 0 }

// reach is where in the leaf the last chunk that is read ends.
func (p *leafPlan) reach() int {
	n := fanOut
	for n > 0 && !p.reads(n-1) {
		n--
	}
	return n * chunkSize
}

func (p *leafPlan) bytes() (sum int64) {
	for i := range fanOut {
		if p.reads(i) {
			sum += chunkSize
		}
	}
	return sum
}

// plan walks the volume in order, past its holes. It visits each leaf that has
// changed, and with no plan each largest node that is as in the base.
func (m *maker) plan(visit func(level int, start int64, leaf *leafPlan) error) error {
	size := m.info.Size
	// The base is good up to here.
	var common int64
	if m.hasBase {
		if common = min(size, m.previous.Info.Size) / chunkSize * chunkSize; size == m.previous.Info.Size {
			common = chunksUnder(rootLevel) * chunkSize
		}
	}
	mapped := probe{ask: m.source.Mapped}
	changed := probe{ask: func(off, length int64) (int64, bool, error) {
		if off >= common {
			return length, true, nil
		}
		return m.source.Changed(off, min(length, common-off))
	}}
	var walk func(level int, start int64) error
	walk = func(level int, start int64) (err error) {
		off, full := start*chunkSize, (start+chunksUnder(level))*chunkSize
		end := min(full, size)
		if full <= common {
			if differs, err := changed.any(off, end); err != nil {
				return err
			} else if !differs {
				return visit(level, start, nil)
			}
		}
		if hasData, err := mapped.any(off, end); err != nil || !hasData {
			return err
		}
		if level == 0 {
			var leaf leafPlan
			if leaf.changed, err = changed.blocksOf(off, end); err == nil {
				leaf.mapped, err = mapped.blocksOf(off, end)
			}
			if err != nil {
				return err
			}
			return visit(0, start, &leaf)
		}
		for child := start; child*chunkSize < end && err == nil; child += chunksUnder(level - 1) {
			err = walk(level-1, child)
		}
		return err
	}
	return walk(rootLevel, 0)
}
