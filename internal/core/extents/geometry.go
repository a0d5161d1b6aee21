// Package extents has the format of a pool on one device, and the ledger by which
// its nodes share it. docs/pool-format.md describes both.
package extents

import "math"

const (
	// PageSize is the unit in which all metadata is written, so that no two nodes share a sector.
	PageSize   = 4096
	sectorSize = 512

	// Seats is how many nodes can use a pool at once, with those that have just failed.
	Seats = 255
	// MaxSlots bounds the files of a pool. A smaller one has about a slot for each extent.
	MaxSlots = 1 << 16
	// MinDevice is the size of the smallest pool.
	MinDevice = 64 << 20

	// DataStart is where extent 0 begins.
	DataStart = 4 << 20
	// Tail stays unused, so that no host finds a guest's RAID or partition table at the device's end.
	Tail = 1 << 20
	// SeatsStart is where the page of seat 0 begins.
	SeatsStart = 1<<20 + PageSize
	// PulsesStart is where the page begins that the node at seat 0 keeps changing.
	PulsesStart = 2 << 20

	smallExtent, largeExtent = 1 << 20, 4 << 20
	largeDevice              = 1 << 40
)

// Superblocks are the offsets of the two copies.
var Superblocks = [2]int64{0, 1 << 20}

// Geometry says where things lie.
type Geometry struct {
	ExtentSize int64  `json:"extent_size"`
	Extents    uint32 `json:"extents"`
}

// GeometryFor lays out a new pool.
func GeometryFor(deviceSize int64) Geometry {
	if deviceSize < largeDevice {
		return Geometry{ExtentSize: smallExtent}.On(deviceSize)
	}
	return Geometry{ExtentSize: largeExtent}.On(deviceSize)
}

// On is the geometry that fills a device.
func (g Geometry) On(deviceSize int64) Geometry {
	g.Extents = uint32(min(max(deviceSize-DataStart-Tail, 0)/g.ExtentSize, math.MaxUint32))
	return g
}

// Offset is where an extent begins.
func (g Geometry) Offset(extent uint32) int64 { return DataStart + int64(extent)*g.ExtentSize }

// PagesPerExtent is also how many slots a table has, and how far apart the tables lie.
func (g Geometry) PagesPerExtent() uint32 { return uint32(g.ExtentSize / PageSize) }

// Slots is how many files the pool can hold.
func (g Geometry) Slots() uint32 {
	per := g.PagesPerExtent()
	return (min(g.Extents, MaxSlots) + per - 1) / per * per
}

// Tables are the extents that hold the slots.
func (g Geometry) Tables() (tables Runs) {
	for slot := uint32(0); slot < g.Slots(); slot += g.PagesPerExtent() {
		tables = append(tables, Run{slot, slot + 1})
	}
	return tables
}

// SlotOffset is where a slot's page begins.
func (g Geometry) SlotOffset(slot uint32) int64 {
	page := slot % g.PagesPerExtent()
	return g.Offset(slot-page) + int64(page)*PageSize
}

// Reserve is how many extents are kept from guests' data, for what must work in a full pool.
func (g Geometry) Reserve() int { return min(max(int(g.Extents/64), 8), 256) }

// Usable is how many extents are left for that data.
func (g Geometry) Usable() int { return int(g.Extents) - g.Tables().Count() - g.Reserve() }

// The pages of a file's map follow these two. They begin in its head extent,
// and go on in the extents that the root lists.
const (
	HeaderPage, RootPage = 0, 1
	FirstMapPage         = 2
)

// MapPages is how many pages, these two included, a file of size bytes has.
func (g Geometry) MapPages(size int64) int64 {
	span := g.ExtentSize * MapEntries
	return FirstMapPage + (size+span-1)/span
}

// MaxFile is the size of the largest file.
func (g Geometry) MaxFile() int64 {
	return ((MapEntries+1)*int64(g.PagesPerExtent()) - FirstMapPage) * MapEntries * g.ExtentSize
}
