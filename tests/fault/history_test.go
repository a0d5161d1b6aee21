package fault

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

const sectorSize = 512

// stamp names what a sector holds. Each write has its own, and the sector's
// bytes follow from the stamp and the sector's number.
type stamp uint32

const (
	zeros    stamp = 0
	original stamp = 1
	// garbage is bytes that nobody wrote to that sector.
	garbage stamp = math.MaxUint32
)

var stamps atomic.Uint32

func newStamp() stamp { return original + stamp(stamps.Add(1)) }

func appendSector(p []byte, s stamp, sector int) []byte {
	if s == zeros {
		return append(p, make([]byte, sectorSize)...)
	}
	filler := rand.NewPCG(uint64(s), uint64(sector))
	p = binary.BigEndian.AppendUint64(p, uint64(s))
	for range sectorSize/8 - 1 {
		p = binary.BigEndian.AppendUint64(p, filler.Uint64())
	}
	return p
}

func content(s stamp, first, count int) []byte {
	p := make([]byte, 0, count*sectorSize)
	for i := range count {
		p = appendSector(p, s, first+i)
	}
	return p
}

func stampsOf(p []byte, first int) []stamp {
	found, want := make([]stamp, len(p)/sectorSize), make([]byte, 0, sectorSize)
	for i := range found {
		got := p[i*sectorSize:][:sectorSize]
		if found[i] = stamp(binary.BigEndian.Uint64(got)); !bytes.Equal(got, appendSector(want, found[i], first+i)) {
			found[i] = garbage
		}
	}
	return found
}

type verb string

const (
	read       verb = "read"
	write      verb = "write"
	swap       verb = "swap"
	miscompare verb = "miscompare"
)

// operation is one command, as its initiator saw it.
type operation struct {
	verb         verb
	through      string
	first, count int
	// found is what a read returned, or what a COMPARE AND WRITE expected.
	found       []stamp
	stored      stamp
	sent, ended time.Duration
	// settled is not zero if the outcome is unknown. The operation may land at
	// any time or never, but not after a write that was sent later than settled.
	settled time.Duration
}

var started = time.Now()

func now() time.Duration { return time.Since(started) }

// history is all that was done to one volume.
type history struct {
	volume  string
	initial stamp

	mu         sync.Mutex
	operations []*operation
}

func (h *history) add(o *operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations = append(h.operations, o)
}
