package replication

import (
	"time"

	"github.com/cardd/cardd/internal/leaf/placement"
)

// Status is the health of the volunteers' memory.
type Status struct {
	// Capacity and Used are the volunteers' bytes, for all nodes.
	Capacity, Used int64
	// Stripes counts this node's cache and the cluster's buffers. A degraded
	// one has lost a shard that it still needs.
	Stripes, DegradedStripes int
	Levels                   []Level
	Accounts                 []Account
}

// Level is the code that a reliability level would get now.
type Level struct {
	Level                    string
	Met                      bool
	DataShards, ParityShards int
	Survival                 float64
}

// Account is a volunteer's line in the ledger.
type Account struct {
	Name         string
	Present      bool
	Memory, Used int64
	// Until is the promised end, if there is one.
	Since, Until                               time.Time
	LossRate, ByteHours                        float64
	PromisesKept, PromisesBroken, WrongReplies int
}

// Status reports from this node's memory.
func (b *Bank) Status() Status {
	var s Status
	now := time.Now()
	for _, a := range b.volunteers.Accounts() {
		line := Account{
			Name: a.Name, Memory: a.Memory, Since: a.Since, Until: a.Until, LossRate: a.LossRate(now), ByteHours: a.Lent(now),
			PromisesKept: a.Kept, PromisesBroken: a.Broken, WrongReplies: a.Wrong,
		}
		if v := b.volunteers.Find(a.Name); v != nil {
			line.Present, line.Memory, line.Used = true, v.Report().Limit, v.Report().Used
			if v.Readable() {
				s.Capacity, s.Used = s.Capacity+line.Memory, s.Used+line.Used
			}
		}
		s.Accounts = append(s.Accounts, line)
	}
	_, hosts := b.volunteers.Hosts(false)
	for level := placement.High; level >= placement.Low; level-- {
		code := placement.Ideal(hosts, placement.Request{Level: level, Order: b.order, Now: now, Bytes: 512 << 10, Units: 128})
		s.Levels = append(s.Levels, Level{level.String(), code.Met, code.K, code.Parity(), code.Survival})
	}
	s.Stripes, s.DegradedStripes = b.tier.Health()
	stripes, degraded := b.buffers.Health()
	s.Stripes, s.DegradedStripes = s.Stripes+stripes, s.DegradedStripes+degraded
	return s
}

// Member is a volunteer that this node has seen in the last day.
type Member struct {
	Name string
	// State is "alive", "failed" or "left".
	State           string
	Address, Domain string
	Memory          int64
}

// Members lists the volunteers by name.
func (b *Bank) Members() []Member {
	var members []Member
	for _, m := range b.volunteers.Members() {
		members = append(members, Member(m))
	}
	return members
}

// Stats counts this node's work since it started.
type Stats struct {
	// Blocks of the cache tier: taken by Put, given up for want of room or
	// speed, found by Get and, of those, rebuilt from other shards.
	BlocksStored, BlocksDropped, BlocksRead, BlocksRebuilt uint64
	RepairedBytes, StripesLost, WrongReplies               uint64
	JournaledBytes, DestagedBytes                          uint64
	// DirtyBytes is what the disks of this node's volumes may lack. HeldBytes is
	// the part of JournalSize that its own journals and those of others take.
	DirtyBytes, HeldBytes, JournalSize int64
}

// Stats returns the counters.
func (b *Bank) Stats() Stats {
	t, j, usage := b.tier, b.journals, b.held.Usage()
	return Stats{
		BlocksStored: t.Stored.Load(), BlocksDropped: t.Dropped.Load(), BlocksRead: t.Read.Load(), BlocksRebuilt: t.Rebuilt.Load(),
		RepairedBytes: t.Repaired.Load(), StripesLost: t.Lost.Load(), WrongReplies: b.volunteers.WrongReplies.Load(),
		JournaledBytes: j.Journaled.Load(), DestagedBytes: j.Destaged.Load(),
		DirtyBytes: j.Dirty.Load(), HeldBytes: usage.Used, JournalSize: usage.Size,
	}
}
