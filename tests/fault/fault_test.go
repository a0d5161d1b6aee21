package fault

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

// A fault breaks something, and returns when it is time to mend it.
type fault struct {
	name   string
	inject func(w *world, victim *rig.Node)
}

var kinds = []fault{
	{"kill, and restart at once", func(w *world, victim *rig.Node) { w.kill(victim) }},
	{"kill until takeover", func(w *world, victim *rig.Node) {
		w.kill(victim)
		w.awaitProgress(victim)
	}},
	{"kill the leader", func(w *world, _ *rig.Node) {
		leader := w.leader()
		w.kill(leader)
		w.awaitProgress(leader)
	}},
	{"kill a journal's owner and holder", func(w *world, _ *rig.Node) { w.kill(w.ownerAndHolder()...) }},
	{"kill an owner twice, with dirty data", func(w *world, _ *rig.Node) {
		owner := w.ownerAndHolder()[0]
		w.server.fail() // neither destaging nor replay gets far
		w.wait(0.5, 1)
		w.kill(owner)
		owner.Launch()
		w.wait(1, 3)
		w.kill(owner)
	}},
	{"pause briefly", func(w *world, victim *rig.Node) { w.pause(victim, 0.1, 4) }},
	{"pause for about the lease", func(w *world, victim *rig.Node) { w.pause(victim, 7, 9) }},
	{"pause beyond the lease", func(w *world, victim *rig.Node) { w.pause(victim, 10, 12) }},
	{"cut a node off from the others", func(w *world, victim *rig.Node) { w.isolate(victim) }},
	{"cut the leader off from all", func(w *world, _ *rig.Node) {
		leader := w.leader()
		w.network.dropInitiators(leader)
		w.isolate(leader)
	}},
	{"cut one way", func(w *world, victim *rig.Node) {
		deaf := w.random.IntN(2) == 0
		for _, other := range w.others(victim) {
			if deaf {
				w.network.drop(other, victim)
			} else {
				w.network.drop(victim, other)
			}
		}
		w.wait(3, 12)
	}},
	{"cut one link", func(w *world, victim *rig.Node) {
		w.network.drop(victim, pick(w.random, w.others(victim)))
		w.wait(2, 16)
	}},
	{"split with no majority", func(w *world, victim *rig.Node) {
		others := w.others(victim)
		w.network.split([]*rig.Node{victim, others[0]}, others[1:])
		w.wait(3, 11)
	}},
	{"restart cleanly", func(w *world, victim *rig.Node) { w.stopNode(victim) }},
	{"move every volume", func(w *world, _ *rig.Node) {
		for _, h := range w.histories {
			to := pick(w.random, w.Nodes)
			w.eventually(func() error {
				_, err := to.Try("volume", "move", h.volume, to.Name)
				return err
			})
		}
	}},
	{"fail the backend's requests", func(w *world, _ *rig.Node) {
		w.server.fail()
		w.wait(1, 4)
	}},
	{"kill the backend", func(w *world, _ *rig.Node) {
		w.server.Kill()
		w.wait(0, 10)
		w.server.start()
	}},
	{"kill every node", func(w *world, _ *rig.Node) { w.kill(w.Nodes...) }},
	{"cut every link", func(w *world, _ *rig.Node) {
		for _, n := range w.Nodes {
			w.network.dropAll(n)
		}
		w.wait(9, 20)
	}},
	{"hang the backend", func(w *world, _ *rig.Node) {
		w.server.Signal(syscall.SIGSTOP)
		w.wait(2, 15)
		w.server.Signal(syscall.SIGCONT)
	}},
	{"hang an owner's path", func(w *world, _ *rig.Node) {
		owner, file := w.ownerInPool()
		if file == "" {
			w.network.cutFromServer(owner, "drop")
		} else {
			defer owner.HangCalls(rig.AllIO, file)() // its writes land after newer ones
		}
		if w.kind == rig.Directory {
			w.awaitProgress(owner)
		} else {
			w.wait(3, 20) // with no reservation, a volume stays where a write of it hangs
		}
	}},
	{"fail an owner's path", func(w *world, _ *rig.Node) {
		owner, file := w.ownerInPool()
		if file == "" {
			w.network.cutFromServer(owner, "reject with tcp reset")
		} else {
			defer owner.FailCalls(rig.AllIO, pick(w.random, []string{"EIO", "ESTALE", "ENOLINK"}), file)()
		}
		if file == "" {
			w.wait(3, 20) // a volume stays with the node that has its unflushed writes
		} else {
			w.awaitProgress(owner)
		}
	}},
	{"fill the pool", func(w *world, _ *rig.Node) {
		defer w.fillPool()()
		w.wait(3, 10)
	}},
}

// pools are those of the clusters, in turn. Each has the faults that reach it.
var pools = []struct {
	kind   rig.PoolKind
	faults []string
}{
	{rig.Directory, []string{"hang an owner's path", "fail an owner's path", "fill the pool"}},
	{rig.NBD, []string{"fail the backend's requests", "kill the backend", "hang the backend", "fill the pool"}},
	{rig.File, []string{"hang an owner's path", "fail an owner's path"}},
}

// deal shares shuffled decks of faults out among the clusters. By default each
// cluster gets those that reach its pool, and the others come once.
func deal() [][]fault {
	random, hands := rand.New(rand.NewPCG(*seed, 0)), make([][]fault, *clusters)
	deck := slices.DeleteFunc(slices.Clone(kinds), func(f fault) bool { return !strings.Contains(f.name, *only) })
	for dealt := 0; dealt < cmp.Or(*faults, len(deck)); dealt++ {
		if dealt%len(deck) == 0 {
			random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		f, reached := deck[dealt%len(deck)], false
		for i := range hands {
			if *faults == 0 && slices.Contains(pools[i%len(pools)].faults, f.name) {
				hands[i], reached = append(hands[i], f), true
			}
		}
		if !reached {
			shortest := 0
			for i := range hands {
				if len(hands[i]) < len(hands[shortest]) {
					shortest = i
				}
			}
			hands[shortest] = append(hands[shortest], f)
		}
	}
	return hands
}

// TestFaults injects faults one after another, while initiators use every volume through every node.
func TestFaults(t *testing.T) {
	t.Parallel()
	if !slices.ContainsFunc(kinds, func(f fault) bool { return strings.Contains(f.name, *only) }) {
		t.Fatalf("no fault has %q in its name", *only)
	}
	counts := newTally(t, peerReads, snapshotsMade, volumesMade)
	for number, hand := range deal() {
		kind := pools[number%len(pools)].kind
		t.Run(fmt.Sprintf("cluster%d-%s", number, kind), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, uint64(number+1), kind, counts)
			w.load(len(w.histories), time.Duration(*clusters)*80*time.Millisecond) // the same load in all
			defer w.finish()
			for _, f := range hand {
				if t.Failed() {
					break
				}
				victim := w.victim()
				t.Logf("%s %s (%s)", time.Now().Format("15:04:05.000"), f.name, victim.Name)
				w.churnVolunteer()
				f.inject(w, victim)
				w.recover()
				counts.add("faults", 1)
				counts.add("faults: "+f.name, 1)
			}
		})
	}
}

// wait lets a fault last for a random number of seconds.
func (w *world) wait(least, most float64) {
	time.Sleep(time.Duration((least + (most-least)*w.random.Float64()) * float64(time.Second)))
}

func (w *world) others(n *rig.Node) []*rig.Node {
	return slices.DeleteFunc(slices.Clone(w.Nodes), func(other *rig.Node) bool { return other == n })
}

func (w *world) kill(victims ...*rig.Node) {
	for _, n := range victims {
		w.countReads(n)
	}
	for _, n := range victims {
		n.Kill()
	}
}

func (w *world) stopNode(n *rig.Node) {
	w.countReads(n)
	n.Stop()
}

func (w *world) pause(n *rig.Node, least, most float64) {
	n.Signal(syscall.SIGSTOP)
	w.wait(least, most)
	n.Signal(syscall.SIGCONT)
}

// isolate returns once the other nodes serve everything without the victim.
func (w *world) isolate(victim *rig.Node) {
	w.network.split([]*rig.Node{victim}, w.others(victim))
	w.awaitProgress(victim)
}

// victim is mostly an owner, since faults drive the volumes to few nodes.
func (w *world) victim() *rig.Node {
	anyNode, volume, wantOwner := pick(w.random, w.Nodes), pick(w.random, w.histories).volume, w.random.IntN(4) > 0
	status, _ := anyNode.TryStatus()
	for _, v := range status.Volumes {
		if wantOwner && v.Name == volume && v.Owner != "" {
			return w.Node(v.Owner)
		}
	}
	return anyNode
}

func (w *world) leader() (leader *rig.Node) {
	w.eventually(func() error {
		status, err := w.Nodes[0].TryStatus()
		if err != nil || status.Leader == "" {
			return errors.Join(errors.New("no leader"), err)
		}
		leader = w.Node(status.Leader)
		return nil
	})
	return leader
}

// ownerInPool picks a volume in the pool, and names its owner and the file that it writes. An export has none.
func (w *world) ownerInPool() (owner *rig.Node, file string) {
	volume := pick(w.random, []string{"local", "chain", "clone", "back-peers"})
	w.eventually(func() error {
		status, err := w.Nodes[0].TryStatus()
		for _, v := range status.Volumes {
			if v.Name == volume && v.Owner != "" {
				if owner, file = w.Node(v.Owner), w.Image; w.kind == rig.Directory {
					file = v.Layers[0].Backend
				}
				return nil
			}
		}
		return errors.Join(errors.New(volume+" has no owner"), err)
	})
	return owner, file
}

// ownerAndHolder names two nodes that every journal says it can lose.
func (w *world) ownerAndHolder() (pair []*rig.Node) {
	w.eventually(func() error {
		status, err := w.Nodes[0].TryStatus()
		for _, v := range status.Volumes {
			if v.Write != "back" {
				continue
			}
			if v.WriteBack == nil || v.WriteBack.Tolerance < 1 {
				return fmt.Errorf("the journal of %s is %+v", v.Name, v.WriteBack)
			}
			if v.Name == "back-disk" {
				pair = []*rig.Node{w.Node(v.Owner), w.Node(v.WriteBack.Holders[0])}
			}
		}
		return err
	})
	return pair
}
