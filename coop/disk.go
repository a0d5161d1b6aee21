package coop

import (
	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/engine"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// Disk is a layer seen through the cache. It is a backend.Disk, CachedReader,
// Lender and Mapper. Writes go through to the layer.
type Disk struct{ engine *engine.Disk }

// Size is the present size of the wrapped disk.
func (d *Disk) Size() int64 { return d.engine.Size() }

// Read fills p from the nearest tier that has the current data.
func (d *Disk) Read(p []byte, off int64) error { return d.engine.Read(p, off) }

// ReadCached fills p from this node's RAM, or reports false. It neither waits nor allocates.
func (d *Disk) ReadCached(p []byte, off int64) bool { return d.engine.ReadCached(p, off) }

// Lend is ReadCached without the copy.
func (d *Disk) Lend(l *backend.Loan, off, length int64) bool { return d.engine.Lend(l, off, length) }

// Resident reports whether ReadCached would succeed, and does not count as a read.
func (d *Disk) Resident(off, length int64) bool { return d.engine.Resident(off, length) }

// CountIn is for the daemon, which counts each volume's reads by source. It comes before any read.
func (d *Disk) CountIn(tally *meter.Sources) { d.engine.CountIn(tally) }

// Write stores p in the wrapped disk and then in the cache. A failed write leaves its range uncached.
func (d *Disk) Write(p []byte, off int64) error { return d.engine.Write(p, off) }

// Trim makes the range read as zeros.
func (d *Disk) Trim(off, length int64) error { return d.engine.Trim(off, length) }

// Flush flushes the wrapped disk.
func (d *Disk) Flush() error { return d.engine.Flush() }

// Mapped asks the wrapped disk; if that knows no holes, everything is mapped.
func (d *Disk) Mapped(off, length int64) (run int64, mapped bool, err error) {
	return d.engine.Mapped(off, length)
}

// SetOptions applies at once, also under load.
func (d *Disk) SetOptions(o Options) { d.engine.SetOptions(o) }

// Close ends the handle, which then refuses writes. It does not close the wrapped disk.
func (d *Disk) Close() error { return d.engine.Close() }

// Handover ends the handle of an open layer, which must be flushed and have no
// I/O running. The result, under 4 MiB, lets the next owner use the copies that
// exist. It is good for one Open, and only if nothing wrote the layer in between.
func (d *Disk) Handover() []byte { return d.engine.Handover() }

// Seal ends the handle of an open layer, on which no I/O may be running. The
// layer must never change again, and what is cached stays warm for Cache.Sealed.
func (d *Disk) Seal() { d.engine.Seal() }
