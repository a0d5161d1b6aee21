package pagebuf

import "bytes"

// A build with the race detector or the tag cardd_poison overwrites what is
// released, so that a late read gets wrong data and a late write is noticed.
var poisonPage = bytes.Repeat([]byte{0xDB}, Align)

func (b *Buffer) poison() {
	if b.released {
		panic("pagebuf: a buffer was released twice")
	}
	b.released = true
	for p := b.memory; len(p) > 0; p = p[Align:] {
		copy(p, poisonPage)
	}
}

func (b *Buffer) checkPoison() {
	if bytes.Count(b.memory, poisonPage[:1]) != len(b.memory) {
		panic("pagebuf: a buffer was written after its release")
	}
	b.released = false
}
