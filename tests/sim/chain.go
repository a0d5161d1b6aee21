package main

import (
	"time"

	"github.com/cardd/cardd/internal/core/coherence"
)

const blockBytes = 4

type cacheKey struct {
	layer *layer
	block int
}

type cachedBlock struct {
	stamp coherence.Stamp
	value value
}

// readBlock reads the open layer through the cache: this node's, a peer's, and then the disk.
func (s *stack) readBlock(block int, then func(value, error)) {
	p, key := s.p, cacheKey{s.chain[0], block}
	fromDisk := func(then func(value, error)) { s.readDisk(block, then) }
	if !key.layer.cells[block].held {
		fromDisk(then)
		return
	}
	fill, lookup := new(coherence.Fill), s.ledger.Lookup(int64(block))
	s.ledger.BeginFill(fill, int64(block), 1)
	filled := func(v value, err error) {
		if s.ledger.EndFill(fill); err == nil && fill.MayKeep(int64(block)) {
			p.keep(key, cachedBlock{fill.Stamp, v})
		}
		then(v, err)
	}
	find := func(h *host) *cachedBlock {
		if c, cached := h.cached[key]; cached && c.stamp.Matches(lookup) {
			p.w.tally[cacheHits]++
			return &c
		}
		return nil
	}
	if !fill.MayUseCopies(int64(block)) {
		fromDisk(filled)
	} else if c := find(p.host); c != nil {
		filled(c.value, nil)
	} else {
		call(p, p.home(block), 500*time.Millisecond, func(q *process, reply func(*cachedBlock)) { reply(find(q.host)) }, func(c *cachedBlock, _ error) {
			if c != nil {
				filled(c.value, nil)
			} else {
				fromDisk(filled)
			}
		})
	}
}

// home is the node that is asked for a block that this one lacks.
func (p *process) home(block int) *process { return p.w.hosts[block%len(p.w.hosts)].process }

// keep caches a block, and may at once evict it to its home.
func (p *process) keep(key cacheKey, c cachedBlock) {
	p.cached[key] = c
	if home := p.home(key.block); home != nil && !p.w.calm && p.w.chance(25) {
		delete(p.cached, key)
		p.send(home, true, func() { home.cached[key] = c })
	}
}

func (s *stack) writeBlock(block int, v value, then func(error)) {
	off := int64(block * blockBytes)
	if !s.ledger.BeginWrite(off, blockBytes) {
		s.p.soon(func() { then(errClosed) })
		return
	}
	s.writeDisk(0, block, v, func(err error) {
		if written := s.ledger.EndWrite(off, blockBytes); err == nil && written.Keep {
			s.p.keep(cacheKey{s.chain[0], block}, cachedBlock{written.Stamp, v})
		}
		then(err)
	})
}

func (s *stack) readDisk(block int, then func(value, error)) {
	var found value
	done := func(err error) { then(found, err) }
	if s.handles != nil {
		s.through(false, func() (err error) {
			found, err = readChain(s.handles, block)
			return err
		}, done)
		return
	}
	s.io(false, func() error {
		found = resolve(s.chain, block)
		return nil
	}, done)
}

// writeDisk writes the layer at a depth of the chain, which on a device is always the top.
func (s *stack) writeDisk(depth, block int, v value, then func(error)) {
	if s.handles != nil {
		s.through(true, func() error { return s.handles[depth].write(block, cell{true, v, s.term}) }, then)
	} else {
		s.io(true, func() error { return s.land(s.chain[depth:], block, v) }, then)
	}
}

func (s *stack) flushLayer(l *layer, then func(error)) {
	if s.handles != nil {
		s.through(false, s.handles[0].flush, then)
		return
	}
	s.io(false, func() error {
		l.sync()
		return nil
	}, then)
}

// copyInto makes the layer at a depth of the chain hold all that the volume reads as. No command may run.
func (s *stack) copyInto(depth int, then func(error)) {
	inTurn(blocks, func(block int, then func(error)) {
		s.writeDisk(depth, block, resolve(s.chain, block), then)
	}, func(err error) {
		if err != nil {
			then(err)
		} else {
			s.flushLayer(s.chain[depth], then)
		}
	})
}
