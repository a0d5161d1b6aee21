// Package readlease lets a node serve reads of a volume that another node owns.
// At the owner each extent is in one of these states:
//
//	Free --a forwarded read--> Leased --a write--> Recalling --all holders
//	 ^                           |                     have answered, or run out--> Quiet
//	 +------------- Time --------+----------------------- Time ---------------------+
//
// Nothing here is safe for concurrent use.
package readlease

import (
	"math"
	"time"
)

const (
	// ExtentSize is what one lease covers.
	ExtentSize = 1 << 20
	// Time is how long a lease lasts for its holder.
	Time = time.Second
	// TimeAtOwner is longer, for clocks that drift.
	TimeAtOwner = Time + Time/20
	maxLeases   = 16384 // for each volume
)

// Extents is a run of extents; both ends are included.
type Extents struct{ First, Last int64 }

// All stands for a change of the SCSI unit's state, which alters no data.
var All = Extents{0, math.MaxInt64}

// Of gives the extents that a range of bytes touches.
func Of(off, length int64) Extents {
	return Extents{off / ExtentSize, (off + max(length, 1) - 1) / ExtentSize}
}

func (e Extents) overlaps(other Extents) bool { return e.First <= other.Last && other.First <= e.Last }

// eachIn visits the entries of table that lie in e, by the shorter way.
func eachIn[T any](table map[int64]T, e Extents, visit func(extent int64, entry T)) {
	if e.Last-e.First < int64(len(table)) {
		for extent := e.First; extent <= e.Last; extent++ {
			if entry, ok := table[extent]; ok {
				visit(extent, entry)
			}
		}
		return
	}
	for extent, entry := range table {
		if e.First <= extent && extent <= e.Last {
			visit(extent, entry)
		}
	}
}
