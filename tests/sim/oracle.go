package main

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// value names the write that a block holds. The first values are what the blocks start with.
type value uint32

const (
	unreadable value = math.MaxUint32
	never            = time.Duration(math.MaxInt64)
)

func (v value) String() string {
	if v == unreadable {
		return "nothing"
	}
	return fmt.Sprintf("w%d", uint32(v))
}

// oracle knows what initiators have been told of one volume, and so what each block may read as.
type oracle struct {
	w     *world
	index int
	name  string
	// hopeless is the last log of which no holder had a copy that would do.
	hopeless uint64
	// favourite is the node that gets most commands, and strays the percentage that goes to any.
	favourite, strays int

	writes []write
	// open has each block's writes that are not outdated for good.
	open   [blocks][]value
	lostAt time.Duration
}

type write struct {
	block int
	// It took effect between began and ended, or if it failed, perhaps never. One that
	// failed may land later too, but only beneath those that began after it ended.
	began, ended time.Duration
	good         bool
	// From outdated on, no read may begin that returns it: by has taken its place.
	outdated time.Duration
	by       value
	// overwritten is when a later write was acknowledged, which a flush makes final.
	overwritten time.Duration
	// buried says that a flush to the journal has covered that write.
	buried bool
}

// promise is what a flush outlasts.
type promise uint8

const (
	// inMemory is `flush: peers`, which a power cut may undo.
	inMemory promise = iota
	// inJournal outlasts power cuts, and onDisk the loss of the journal too.
	inJournal
	onDisk
)

func newOracle(w *world, name string) *oracle {
	o := &oracle{w: w, index: len(w.oracles), name: name}
	for block := range blocks {
		o.writes[o.beginWrite(block)].ended = -1
	}
	return o
}

func (o *oracle) beginWrite(block int) value {
	v := value(len(o.writes))
	o.writes = append(o.writes, write{block: block, began: o.w.now, ended: never, outdated: never, overwritten: never})
	o.open[block] = append(o.open[block], v)
	return v
}

func (o *oracle) endWrite(v value, good bool, doubt time.Duration) {
	this := &o.writes[v]
	if this.good, this.ended = good, min(this.ended, o.w.now+doubt); !good {
		return
	}
	o.w.tally[goodWrites]++
	for _, older := range o.open[this.block] {
		if other := &o.writes[older]; other.ended < this.began {
			other.overwritten = min(other.overwritten, o.w.now)
			o.outdate(other, v)
		}
	}
}

func (o *oracle) outdate(older *write, by value) {
	if older.outdated == never {
		older.outdated, older.by = o.w.now, by
	}
}

// check is rule 1: a read that began at some time must not find what was outdated by then.
func (o *oracle) check(began time.Duration, block int, v value, reader string) bool {
	if v == unreadable || o.writes[v].block != block {
		o.w.broken(o.name, "rule 1: %s finds %v in block %d, which was never written there", reader, v, block)
		return false
	}
	if found := o.writes[v]; found.outdated < began {
		o.w.broken(o.name, "rule 1: %s finds %v in block %d, though %v had replaced it by %.3f", reader, v, block, found.by, found.outdated.Seconds())
	}
	return true
}

// checkRead also learns from the read: no later one may find an older write.
func (o *oracle) checkRead(began time.Duration, block int, v value, reader string) {
	o.w.tally[goodReads]++
	if !o.check(began, block, v, reader) || began <= o.lostAt {
		return
	}
	this := &o.writes[v]
	for _, older := range o.open[block] {
		if other := &o.writes[older]; older != v && (other.ended < this.began || other.good && other.ended < began && this.good) {
			o.outdate(other, v)
		}
	}
}

// checkOpened checks every block of a stack that starts to serve.
func (o *oracle) checkOpened(s *stack) {
	o.w.tally[terms]++
	began, onDisk := o.w.now, func(block int, then func(value, error)) { then(resolve(s.chain, block), nil) }
	for block := range blocks {
		if s.leased() {
			s.readThrough(block, onDisk, func(v value, err error) {
				if err == nil && s.leased() {
					o.check(began, block, v, "the new term on "+s.p.name)
				}
			})
		}
	}
}

// flushed is rule 2: what was overwritten before a flush began never comes back.
func (o *oracle) flushed(began time.Duration, p promise) {
	if p == inMemory || began <= o.lostAt {
		return
	}
	for block, open := range o.open {
		o.open[block] = slices.DeleteFunc(open, func(v value) bool {
			covered := o.writes[v].overwritten < began
			o.writes[v].buried = o.writes[v].buried || covered
			return covered && p == onDisk
		})
	}
}

// loseUnflushed allows for a power cut, or with journalToo for the loss of what was flushed only to the journal.
func (o *oracle) loseUnflushed(journalToo bool) {
	o.lostAt = o.w.now
	for _, open := range o.open {
		for _, v := range open {
			if this := &o.writes[v]; journalToo || !this.buried {
				this.outdated, this.overwritten, this.good, this.buried = never, never, false, false
			}
		}
	}
}
