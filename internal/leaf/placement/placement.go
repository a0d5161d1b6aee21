// Package placement decides how a stripe is coded and which volunteers hold
// it. It does no I/O, so the daemon and the simulator run the same code.
package placement

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Bounds on a stripe. Wider ones save little memory, and make a read that goes
// around a lost shard slow.
const (
	MaxData   = 8
	MaxShards = 14
	maxParity = 6
	// maxWithOneParity binds the balanced order. Nearly all loss comes from
	// wide stripes that a second crash hits before the first is repaired.
	maxWithOneParity = 3
)

// margin is the least gain in survival that is worth any work.
const margin = 1e-3

// Level is the chance that a stripe outlives its hosts' deposits with no repair.
type Level int

// The reliability levels.
const (
	Low Level = iota
	Medium
	High
	Levels = 3
)

var levelNames = [Levels]string{"low", "medium", "high"}

func (l Level) String() string { return levelNames[l] }

// Target is the survival that the level asks for.
func (l Level) Target() float64 { return [Levels]float64{0.5, 0.91, 0.99}[l] }

// ParseLevel returns the level with a name.
func ParseLevel(name string) (Level, error) {
	if i := slices.Index(levelNames[:], name); i >= 0 {
		return Level(i), nil
	}
	return 0, fmt.Errorf("reliability %q is unknown: use low, medium or high", name)
}

// Order is a preference among hosts.
type Order int

// The default order, and the three of the BufferBank paper.
const (
	Balanced Order = iota
	Newest
	Longest
	Reliable
)

var orderNames = [...]string{"balanced", "newest", "longest", "reliable"}

func (o Order) String() string { return orderNames[o] }

// ParseOrder returns the order with a name.
func ParseOrder(name string) (Order, error) {
	if i := slices.Index(orderNames[:], name); i >= 0 {
		return Order(i), nil
	}
	return 0, fmt.Errorf("allocation %q is unknown: use balanced, newest, longest or reliable", name)
}

// ProvenLoss is the loss rate under which a volunteer counts as highly reliable.
const ProvenLoss = 0.1

// LossRate estimates the chance that a deposit ends without warning, from the
// promises kept and broken so far. A newcomer gets 0.2.
func LossRate(kept, broken float64) float64 { return (broken + 1) / (kept + broken + 5) }

// Host is a volunteer's deposit.
type Host struct {
	Domain string
	Loss   float64
	// Until is zero if no end was promised.
	Since, Until time.Time
	Size, Free   int64
}

// Request describes a stripe to be placed.
type Request struct {
	Level Level
	Order Order
	Now   time.Time
	// Bytes is the stripe's data, which comes in Units parts that cannot be split.
	Bytes int64
	Units int
}

func (r Request) shardBytes(k int) int64 {
	return r.Bytes / int64(r.Units) * int64((r.Units+k-1)/k)
}

// Code is a stripe's shape: any K of its shards give the data. K is 0 if no
// host has room.
type Code struct {
	K int
	// Hosts has an index for each shard, each in another failure domain.
	Hosts    []int
	Survival float64
	Met      bool
}

// Parity is how many shards may be lost.
func (c Code) Parity() int { return len(c.Hosts) - c.K }

// Rivals reports whether c is as safe as is worth asking, given that ideal exists.
func (c Code) Rivals(ideal Code) bool {
	return c.K > 0 && (c.Met && min(c.Parity(), 1) >= min(ideal.Parity(), 1) || !ideal.Met && c.Survival >= ideal.Survival-margin)
}

// cost ranks a host in an order: the lowest is taken first.
func (h *Host) cost(order Order, now time.Time) float64 {
	const openEnded = 24 * 60 * 60
	remaining := float64(openEnded)
	if !h.Until.IsZero() {
		remaining = float64(max(1, min(openEnded, h.Until.Unix()-now.Unix())))
	}
	switch order {
	case Newest:
		return now.Sub(h.Since).Seconds()
	case Longest:
		return -remaining
	case Reliable:
		return h.Loss
	}
	// The risk per second of a shard's stay. The load spreads shards over
	// equal hosts, so that no one exit costs much repair.
	load := 1 - float64(h.Free)/float64(max(1, h.Size))
	return h.Loss * (1 + load/4) / remaining
}

// rank lists the hosts' indexes, most preferred first.
func rank(hosts []Host, order Order, now time.Time) []int {
	cost, ranked := make([]float64, len(hosts)), make([]int, len(hosts))
	for i := range hosts {
		cost[i], ranked[i] = hosts[i].cost(order, now), i
	}
	slices.SortFunc(ranked, func(a, b int) int {
		switch {
		case cost[a] < cost[b]:
			return -1
		case cost[a] > cost[b]:
			return 1
		}
		return cmp.Or(cmp.Compare(hosts[b].Free, hosts[a].Free), a-b)
	})
	return ranked
}

// pick takes the first count hosts that have room, each in a domain that no
// other has, and none of taken.
func pick(hosts []Host, ranked []int, count int, room int64, taken []Host) []int {
	picked := make([]int, 0, count)
	for _, i := range ranked {
		if len(picked) == count {
			break
		}
		domain := hosts[i].Domain
		if hosts[i].Free >= room &&
			!slices.ContainsFunc(picked, func(p int) bool { return hosts[p].Domain == domain }) &&
			!slices.ContainsFunc(taken, func(h Host) bool { return h.Domain == domain }) {
			picked = append(picked, i)
		}
	}
	return picked
}

// survivors is the chance of each number of hosts surviving.
type survivors [MaxShards + 1]float64

func (s *survivors) add(loss float64) {
	for n := MaxShards; n > 0; n-- {
		s[n] = s[n]*loss + s[n-1]*(1-loss)
	}
	s[0] *= loss
}

func (s *survivors) atLeast(k int) (chance float64) {
	for _, p := range s[k:] {
		chance += p
	}
	return chance
}

// Plan finds the code that meets the level at the least overhead, on hosts
// taken in the request's order. If none does, it is the safest there is. Given
// two failure domains, every level gets some parity.
func Plan(hosts []Host, r Request) Code {
	code := planIn(hosts, r, r.Order)
	if !code.Met && r.Order != Reliable {
		if safest := planIn(hosts, r, Reliable); safest.Met || safest.Survival > code.Survival+margin {
			return safest
		}
	}
	return code
}

func planIn(hosts []Host, r Request, order Order) Code {
	ranked := rank(hosts, order, r.Now)
	var best Code
	var picked []int
	var odds [MaxShards + 1]survivors // for the first n picked
	for k, roomy := 1, 0; k <= min(MaxData, r.Units); k++ {
		// Shards shrink as k grows, so more hosts may have room.
		room, before := r.shardBytes(k), roomy
		roomy = 0
		for i := range hosts {
			if hosts[i].Free >= room {
				roomy++
			}
		}
		if roomy != before {
			picked, odds[0] = pick(hosts, ranked, MaxShards, room, nil), survivors{1}
			for n, i := range picked {
				odds[n+1] = odds[n]
				odds[n+1].add(hosts[i].Loss)
			}
		}
		parity := 1
		if len(picked) == 1 {
			parity = 0
		} else if r.Order == Balanced && k > maxWithOneParity {
			parity = 2
		}
		for n := k + parity; n <= min(len(picked), k+maxParity); n++ {
			c := Code{K: k, Hosts: picked[:n], Survival: odds[n].atLeast(k)}
			c.Met = c.Survival >= r.Level.Target()
			if c.beats(best) {
				best = c
			}
			if c.Met {
				break
			}
		}
	}
	return best
}

func (c Code) beats(other Code) bool {
	switch {
	case other.K == 0:
		return true
	case c.Met != other.Met:
		return c.Met
	case !c.Met:
		return c.Survival > other.Survival
	case other.Parity() == 0:
		return c.Parity() > 0
	}
	return len(c.Hosts)*other.K < len(other.Hosts)*c.K
}

// Ideal is the code that a stripe would get if room were made for it.
func Ideal(hosts []Host, r Request) Code {
	empty := slices.Clone(hosts)
	for i := range empty {
		empty[i].Free = empty[i].Size
	}
	return Plan(empty, r)
}

// Remedy is what to do for a stripe.
type Remedy struct {
	// Recode says to store the data anew. Otherwise Spares take over gaps, as
	// many as there are hosts for.
	Recode bool
	Spares []int
	// Met says that the stripe meets its level with the spares.
	Met bool
}

// Mend decides for a stripe of k data shards that still has the hosts in kept,
// and gaps shards that are lost or must move.
func Mend(hosts []Host, r Request, k int, kept []Host, gaps int) Remedy {
	var spares []int
	var survival float64
	for _, order := range []Order{r.Order, Reliable} {
		spares = pick(hosts, rank(hosts, order, r.Now), gaps, r.shardBytes(k), kept)
		s := survivors{1}
		for _, h := range kept {
			s.add(h.Loss)
		}
		for _, i := range spares {
			s.add(hosts[i].Loss)
		}
		if survival = s.atLeast(k); survival >= r.Level.Target() {
			break
		}
	}
	met, parity := survival >= r.Level.Target(), len(kept)+len(spares)-k
	if met && len(spares) == gaps && parity > 0 {
		return Remedy{Spares: spares, Met: true}
	}
	ideal := Ideal(hosts, r)
	if ideal.K > 0 && (!met && ideal.Survival > survival+margin || (len(spares) < gaps || parity == 0) && parity < ideal.Parity()) {
		return Remedy{Recode: true}
	}
	return Remedy{Spares: spares, Met: met}
}
