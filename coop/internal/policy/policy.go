// Package policy decides where blocks live in a cluster. It does no I/O, so
// the daemon and the simulator run the same code.
//
// A policy answers three questions: where to look, where an evicted block
// goes, and what to do with a peer's request. It cannot affect consistency,
// which rests on versions alone.
package policy

import (
	"slices"

	"github.com/cardd/cardd/coop/internal/store"
)

// Policy is a way to cooperate.
type Policy interface {
	Name() string
	Reach() Reach
	// Lookup names the peer to ask for a block, or Nobody. lead is where the
	// block was last known to be; if that fails, Lookup is asked again without.
	Lookup(c *Cluster, b Block, lead ID) ID
	// Evict names the peer that should take the main copy of a block, or Nobody.
	Evict(c *Cluster, v Victim) ID
	// Yield reports whether a peer that reads a block from this node takes the main copy with it.
	Yield(c *Cluster, b Block) bool
}

// Reach is how far a policy caches.
type Reach int

const (
	// Nowhere passes reads through.
	Nowhere Reach = iota
	// ThisNode uses the node's own RAM and disk tier.
	ThisNode
	// Everywhere also uses peers and volunteers.
	Everywhere
)

// Block is what a policy knows of a block.
type Block struct {
	// Extent is a hash that neighbouring blocks share.
	Extent uint64
	Sealed bool
}

// Victim is the main copy of a block that is losing its place.
type Victim struct {
	Block
	// Foreign is set if it was held for Origin, and Hops counts the times it was forwarded.
	Foreign bool
	Origin  ID
	Hops    int
	// Age is the time since its last use.
	Age store.Time
}

// ExtentBlocks is the number of neighbouring blocks that have the same home:
// 256 KiB, and at most 64 blocks.
func ExtentBlocks(g store.Geometry) int64 { return int64(min(max(256<<10/g.BlockSize(), 1), 64)) }

// BlockOf describes a block to a policy.
func BlockOf(g store.Geometry, key store.Key, lineage uint64) Block {
	return Block{Extent: key.Hash(ExtentBlocks(g)), Sealed: lineage == 0}
}

// VictimOf describes an evicted entry to a policy.
func VictimOf(g store.Geometry, e *store.Entry, now store.Time) Victim {
	v := Victim{Block: BlockOf(g, e.Key, e.Lineage), Foreign: e.Flags&store.Foreign != 0, Hops: int(e.Hops), Age: e.Age(now)}
	if e.Lineage != 0 { // its owner has no use for it back; a sealed block is welcome anywhere
		v.Origin = ID(e.Origin)
	}
	return v
}

// all is in the order of the numbers on the wire: add at the end. There is room for 16.
var all = []Policy{none{}, local{}, hdc{}, hscc{}, gms{}}

// Default is the policy of a volume that names none.
const Default = "hscc"

// Names lists the policies.
func Names() []string {
	names := make([]string, len(all))
	for i, p := range all {
		names[i] = p.Name()
	}
	return names
}

// Number is a policy's number on the wire. An unknown name means the default.
func Number(name string) uint8 {
	if i := slices.IndexFunc(all, func(p Policy) bool { return p.Name() == name }); i >= 0 {
		return uint8(i)
	}
	return Number(Default)
}

// ByNumber returns a policy. One that only a newer peer knows is treated as the default.
func ByNumber(n uint8) Policy {
	if int(n) >= len(all) {
		n = Number(Default)
	}
	return all[n]
}
