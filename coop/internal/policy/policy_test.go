package policy

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/coop/internal/store"
)

const extents = 4000

// equals is node 1's view of n equal providers, each with this much room.
func equals(n int, room uint8) *Cluster {
	c := &Cluster{Self: 1, Nodes: make([]Node, n+1)}
	for id := 1; id <= n; id++ {
		c.Nodes[id] = Node{Up: true, Seed: Seed(fmt.Sprint("node", id)), Weight: 1, Provider: true, Idle: Steps, Load: Load{Room: room}}
	}
	return c
}

func extent(i int) Block { return Block{Extent: store.Mix(uint64(i))} }

// expectShares checks how choose spreads many extents. want is by ID, from Nobody on.
func expectShares(t *testing.T, why string, choose func(Block) ID, want ...float64) {
	t.Helper()
	got := make([]float64, len(want))
	for i := range extents {
		got[choose(extent(i))] += 1.0 / extents
	}
	if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 0.03 }) {
		t.Errorf("%s: shares %.2f, want %.2f", why, got, want)
	}
}

func evicting(p Policy, c *Cluster, v Victim) func(Block) ID {
	return func(b Block) ID {
		v.Block = b
		return p.Evict(c, v)
	}
}

func TestHomesFollowWeights(t *testing.T) {
	c := equals(3, 0)
	c.Nodes[3].Weight = 2
	expectShares(t, "homes", c.Home, 0, 0.25, 0.25, 0.5)
}

func TestALossMovesOnlyThatNodesShare(t *testing.T) {
	before, after := equals(8, 0), equals(8, 0)
	after.Nodes[5].Up, after.Self = false, 2
	for i := range extents {
		if was, is := before.Home(extent(i)), after.Home(extent(i)); is == 5 || was != is && was != 5 {
			t.Fatalf("extent %d moved from %d to %d", i, was, is)
		}
	}
}

// A new policy is covered by this test as soon as it is in the list.
func TestPoliciesNameOnlyPeersThatCanHelp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := equals(rapid.IntRange(1, 6).Draw(t, "nodes"), 0)
		for id := range c.Nodes[1:] {
			n := &c.Nodes[id+1]
			n.Up, n.Provider = id == 0 || rapid.Bool().Draw(t, "up"), rapid.Bool().Draw(t, "provider")
			n.Weight, n.Idle = float64(rapid.IntRange(0, 4).Draw(t, "weight")), rapid.Uint8Range(0, Steps).Draw(t, "idle")
			n.Load = Load{Room: rapid.Uint8Range(0, 2).Draw(t, "room"), AgeLog: rapid.Uint8().Draw(t, "age")}
		}
		v := Victim{
			Block: Block{Extent: rapid.Uint64().Draw(t, "extent"), Sealed: rapid.Bool().Draw(t, "sealed")},
			Age:   store.Time(rapid.Uint32().Draw(t, "victim's age")), Hops: rapid.IntRange(0, 9).Draw(t, "hops"),
		}
		if v.Foreign = v.Hops > 0; v.Foreign {
			v.Origin = ID(rapid.IntRange(0, 9).Draw(t, "origin"))
		}
		lead := ID(rapid.IntRange(0, 9).Draw(t, "lead"))
		for _, p := range all {
			asked, target := p.Lookup(c, v.Block, lead), p.Evict(c, v)
			if asked != Nobody && (!c.Peer(asked) || p.Reach() != Everywhere) {
				t.Fatalf("%s looks at node %d", p.Name(), asked)
			}
			if target != Nobody && (!c.takes(target, v.Origin) || p.Reach() != Everywhere || v.Hops > 4) {
				t.Fatalf("%s evicts to node %d", p.Name(), target)
			}
		}
	})
}

func TestLookupFollowsALeadOrElseTheHash(t *testing.T) {
	c := equals(3, Steps)
	for _, p := range []Policy{hdc{}, hscc{}, gms{}} {
		expectShares(t, p.Name()+" with a lead", func(b Block) ID { return p.Lookup(c, b, 3) }, 0, 0, 0, 1)
		expectShares(t, p.Name()+" on an open layer", func(b Block) ID { return p.Lookup(c, b, Nobody) }, 0, 0, 0.5, 0.5)
		expectShares(t, p.Name()+" on a sealed layer", func(b Block) ID { return p.Lookup(c, Block{b.Extent, true}, Nobody) }, 0.33, 0, 0.33, 0.33)
	}
}

func TestHDCIgnoresLoad(t *testing.T) {
	c := equals(3, 0)
	c.Nodes[3].Room = Steps
	expectShares(t, "own blocks", evicting(hdc{}, c, Victim{}), 0, 0, 0.5, 0.5)
	expectShares(t, "foreign blocks", evicting(hdc{}, c, Victim{Foreign: true, Hops: 1}), 1, 0, 0, 0)
	if (hdc{}).Yield(c, Block{Sealed: true}) {
		t.Error("a home gave a sealed block up")
	}
}

func TestHSCCSavesLastCopiesOnTheLeastLoadedNode(t *testing.T) {
	c, foreign := equals(4, 0), Victim{Foreign: true, Hops: 1}
	expectShares(t, "own blocks, no room", evicting(hscc{}, c, Victim{}), 0, 0, 0.33, 0.33, 0.33)
	expectShares(t, "foreign blocks, no room", evicting(hscc{}, c, foreign), 1, 0, 0, 0, 0)
	c.Nodes[3].Room, c.Nodes[4].Room = 1, 9
	expectShares(t, "foreign blocks", evicting(hscc{}, c, foreign), 0, 0, 0, 0.33, 0.67)
	foreign.Hops = hsccDepth
	expectShares(t, "foreign blocks at the depth", evicting(hscc{}, c, foreign), 1, 0, 0, 0, 0)
	if !(hscc{}).Yield(c, Block{Sealed: true}) || (hscc{}).Yield(equals(2, 1), Block{Sealed: true}) {
		t.Error("a home must keep a lead in place of the block exactly when it has no room")
	}
}

func TestGMSWeighsIdleMemoryCPUAndAge(t *testing.T) {
	c := equals(3, 8)
	c.Nodes[3].Room = 24
	expectShares(t, "by room", evicting(gms{}, c, Victim{}), 0, 0, 0.25, 0.75)
	c.Nodes[3].Room, c.Nodes[3].Idle = 8, 0
	expectShares(t, "by idle CPU", evicting(gms{}, c, Victim{}), 0, 0, 0.67, 0.33)
	c = equals(3, 0)
	c.Nodes[2].AgeLog, c.Nodes[3].AgeLog = 10, 14
	expectShares(t, "by age", evicting(gms{}, c, Victim{Age: 100}), 0, 0, 0.2, 0.8)
	expectShares(t, "the oldest block of all", evicting(gms{}, c, Victim{Age: 1 << 20}), 1, 0, 0, 0)
}

func TestWireNumbersAreFixed(t *testing.T) {
	for number, name := range []string{"none", "local", "hdc", "hscc", "gms"} {
		if Number(name) != uint8(number) || ByNumber(uint8(number)).Name() != name {
			t.Errorf("%s is number %d, want %d", name, Number(name), number)
		}
	}
	if Number("") != Number(Default) || ByNumber(15).Name() != Default || len(Names()) > 16 {
		t.Error("an unknown policy is not the default, or there are too many")
	}
}

func TestLeadsKeepTheNewestInBoundedMemory(t *testing.T) {
	h, err := NewLeads(1024)
	if err != nil {
		t.Fatal(err)
	}
	const total, newest = minLeads * 5 / 4, 20_000
	h.SetPool(4 * newest)
	for block := range int64(total) {
		h.Set(store.Key{Block: block}, MaxID-ID(block%7))
	}
	right := 0
	for block := int64(total - newest); block < total; block++ {
		if node, recent := h.Get(store.Key{Block: block}, true); node == MaxID-ID(block%7) && recent {
			right++
		}
	}
	if right < newest*98/100 {
		t.Errorf("%d of the newest %d leads are right", right, newest)
	}
	if node, _ := h.Get(store.Key{Block: total - 1}, false); node != Nobody {
		t.Error("a lead that was taken is still there")
	}
	h.Close()
	h.Set(store.Key{}, 2)
	if node, _ := h.Get(store.Key{}, false); node != Nobody {
		t.Error("a closed table holds a lead")
	}
}
