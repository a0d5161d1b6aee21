package tier

import (
	"bytes"
	"cmp"
	"slices"
)

// A scan that is larger than the bank would push out its own beginning, and then,
// read again, each part just before it is wanted. So a scan's stripe does not
// displace an earlier one of its layer that is still to be read: it is refused.
const (
	// A stripe is a scan's if its blocks lie in runs of this many on average.
	scanRun = 8
	// A scan is under way once such stripes have outnumbered the others by this many.
	scanStripes = 8
	// One in refusalSample of the refused blocks is remembered, in maxRefusals places.
	refusalSample, maxRefusals = 32, 1 << 14
)

// refusal is a block that found no room when the newest stripe had the ID after.
type refusal struct{ hash, after uint64 }

// countRuns goes by where a staged stripe's blocks lie, not by when they came:
// the queued requests of a scan end in any order.
func (t *Tier) countRuns(b *bundle) (runs int) {
	keys := make([]Key, 0, maxCells)
	for cell := range b.hashes {
		key, _ := header(b.staged[cell*t.cell:])
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(x, y Key) int {
		return cmp.Or(bytes.Compare(x.Layer[:], y.Layer[:]), cmp.Compare(x.Term, y.Term), cmp.Compare(x.Block, y.Block))
	})
	for i, key := range keys {
		if i == 0 || key != keys[i-1].plus(1) {
			runs++
		}
	}
	return runs
}

// noteScan counts a stripe that has been filled.
func (t *Tier) noteScan(b *bundle) {
	if b.scanned = t.countRuns(b)*scanRun <= len(b.hashes); b.scanned {
		t.scanning = min(t.scanning+1, 2*scanStripes)
	} else {
		t.scanning = max(t.scanning-1, 0)
	}
}

// yields reports whether victim should make way for b, which may be nil.
func (t *Tier) yields(victim, b *bundle) bool {
	if b == nil || t.scanning < scanStripes || !b.scanned || !victim.scanned || victim.everRead ||
		!slices.ContainsFunc(b.layers, func(l [16]byte) bool { return slices.Contains(victim.layers, l) }) {
		return true
	}
	// If refused blocks have come round again and victim is still unread, it is no part of this loop.
	return t.refusals != nil && slices.ContainsFunc(b.hashes, func(hash uint64) bool {
		r := t.refusals[hash%maxRefusals]
		return r.hash == hash && r.after >= victim.ID
	})
}

func (t *Tier) refuse(b *bundle) {
	if t.refusals == nil {
		t.refusals = new([maxRefusals]refusal)
	}
	for cell := 0; cell < len(b.hashes); cell += refusalSample {
		t.refusals[b.hashes[cell]%maxRefusals] = refusal{b.hashes[cell], t.lastID}
	}
}
