package policy

import "github.com/cardd/cardd/coop/internal/store"

// Site is one node's bookkeeping as blocks come and go, which is the same under
// every policy. The engine carries blocks between sites over the network, and
// the simulator by calls.
type Site struct {
	*Cluster
	Store *store.Store
	Leads *Leads
}

// Provides reports whether a node whose own blocks fill this share of its memory has room for others'.
func Provides(own float64) bool { return own <= busyShare }

// Written flags a block that the owner has written. It returns the peer that has an older copy, or Nobody.
func (s Site) Written(e *store.Entry) (holder ID) {
	holder, recent := s.Leads.Get(e.In(e.Lineage), true)
	if !s.Peer(holder) {
		holder = Nobody
	}
	if recent || holder != Nobody {
		e.Flags |= store.Reused
	}
	return holder
}

// Missed takes the lead of a block that this node wants, and gives the flags to keep it with.
func (s Site) Missed(key store.Key, lineage uint64) (lead ID, flags store.Flags) {
	lead, recent := s.Leads.Get(key.In(lineage), true)
	if lead == Nobody && recent { // the pool could have had it
		flags = store.Reused
	}
	return lead, flags
}

// Follow names the peer to ask first, or Nobody. The home, if it is given, will be asked anyway.
func (s Site) Follow(p Policy, b Block, lead, home ID) ID {
	if !s.Peer(lead) || b.Sealed && lead == home {
		return Nobody
	}
	return p.Lookup(s.Cluster, b, lead)
}

// Found is where a node got a block that a peer asked for.
type Found uint8

// The places of a Found.
const (
	InRAM Found = iota
	InOtherCache
	OnDisk
)

// Holds flags a block that was fetched for a peer, and reports whether to store it here.
// The owner of an open layer will have it, unless this node loads it ahead.
func (s Site) Holds(e *store.Entry, asker ID, found Found) bool {
	e.Flags, e.Origin = store.Foreign, uint16(asker)
	return found == OnDisk || found == InOtherCache && e.Lineage == 0
}

// Lend notes that a peer reads a block, and reports whether it takes the main copy along.
func (s Site) Lend(p Policy, b Block, key store.Key, lineage uint64, asker ID, found Found, relayed bool) (yielded bool) {
	// A sealed block that was just fetched stays, for the others who are about to ask.
	yield := p.Yield(s.Cluster, b) && (!b.Sealed || found == InRAM && !relayed)
	if yielded = s.Store.Lend(key, lineage, yield); yielded && b.Sealed {
		s.Leads.Set(key, asker)
	}
	return yielded
}

// Borrowed notes that a peer has sent a block, and gives the flags to keep it with.
func (s Site) Borrowed(key store.Key, lineage uint64, from, lead ID, yielded bool) store.Flags {
	if yielded {
		return 0
	}
	if from == lead || lineage != 0 {
		s.Leads.Set(key.In(lineage), from)
	}
	if lineage != 0 {
		return 0
	}
	return store.Duplicate
}

// Left notes where an evicted block went, or with Nobody that it was dropped.
func (s Site) Left(e *store.Entry, to ID) {
	if to != Nobody || e.Flags&store.Foreign == 0 {
		s.Leads.Set(e.In(e.Lineage), to)
	}
}

// Arrived flags a block that a peer evicted. It returns the home that should learn where it is, or Nobody.
func (s Site) Arrived(e *store.Entry, from ID) (home ID) {
	e.Flags, e.Origin, e.At = e.Flags&(store.Reused|store.Written)|store.Foreign, uint16(from), s.Store.Now()
	if e.Lineage != 0 {
		return Nobody
	}
	if home = s.Home(BlockOf(s.Store.Geometry, e.Key, 0)); !s.Peer(home) || home == from {
		return Nobody
	}
	return home
}
