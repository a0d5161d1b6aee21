package cluster

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
)

func copyOf(t *testing.T, dataDir string) string {
	copied := filepath.Join(t.TempDir(), "copy")
	must(t, os.CopyFS(copied, os.DirFS(dataDir)))
	return copied
}

func TestACopyUnderAnotherNameIsRefusedAndAMoveIsNot(t *testing.T) {
	t.Parallel()
	config := Config{Name: "a", DataDir: t.TempDir(), Tick: testTick}
	n := start(t, config)
	settled(t, n)
	must(t, errors.Join(n.Update(patient(t), increment), n.Close()))
	config.Name, config.DataDir = "b", copyOf(t, config.DataDir)
	if _, err := Start(config); err == nil || !strings.Contains(err.Error(), `a copy of node "a"`) {
		t.Fatal(err)
	}
	for _, config.Name = range []string{"a", "b"} {
		n = start(t, config)
		settled(t, n)
		wantCounter(t, 1, n)
		must(t, n.Close())
	}
}

// A copy of the whole disk keeps even the inodes, and so passes for a rename.
func TestACopyThatMeetsItsOriginalWithdraws(t *testing.T) {
	t.Parallel()
	key := peer.GenerateKey()
	original := start(t, testConfig(t, "a", key))
	settled(t, original)
	must(t, errors.Join(original.store.amend(func(id *identity) { id.Place = "" }), original.Close()))
	copied := copyOf(t, original.config.DataDir)
	original = start(t, original.again())
	config := testConfig(t, "b", key, original.address())
	config.DataDir = copied
	clone := start(t, config)
	clone.logged(t, `a copy of node "a"`)
	original.logged(t, "copies of one data directory")
	until(t, "the copy has no lease", func() bool { return !clone.LeaseHeld() && len(clone.Faults()) == 1 })
	settled(t, original)
}

func TestACopyOfAMemberGetsNoLease(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	must(t, nodes[0].Close())
	config := nodes[0].again()
	copied := copyOf(t, config.DataDir)
	nodes[0] = start(t, config)
	settled(t, nodes...)
	config.DataDir, config.Listen, config.PeerListen = copied, newHost()+":0", ""
	clone := start(t, config)
	clone.logged(t, `a copy of node "n0"`)
	if settled(t, nodes...); clone.logs.FilterMessageSnippet("lease begun").Len() > 0 {
		t.Fatal("the copy had a lease")
	}
}

func TestAStrayUnderAMembersNameDisturbsNobody(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	key, err := os.ReadFile(nodes[0].config.KeyFile)
	must(t, err)
	stray := start(t, testConfig(t, "n0", string(key), nodes[1].address()))
	stray.logged(t, "takes no more work")
	instance := nodes[0].store.instance
	for range 2 {
		until(t, "the member names the stray", func() bool { return nodes[0].logs.FilterMessageSnippet(stray.address()).Len() > 0 })
		config := nodes[0].again()
		config.Join = []string{stray.address()}
		must(t, nodes[0].Close())
		nodes[0] = start(t, config)
		settled(t, nodes...)
	}
	if got := nodes[1].serverNamed("n0").ID; string(got) != instance || !errors.Is(stray.Problem(), errDuplicateName) {
		t.Fatalf("the seat is %s's; the stray says %v", got, stray.Problem())
	}
}

func TestAWipedNodeThatExpectsOneWaitsForItsJoinList(t *testing.T) {
	t.Parallel()
	config := testConfig(t, "a", peer.GenerateKey(), newHost()+":1")
	config.Expect = 1
	n := start(t, config)
	until(t, "it founds a cluster", func() bool { return n.store.self().Group != "" })
	if waited := clock.Now() - n.started; waited < n.timing.Lease {
		t.Fatalf("it waited only %v for the others", waited)
	}
}

func TestEitherOfTwoNodesCanLeave(t *testing.T) {
	t.Parallel()
	for _, leaderLeaves := range []bool{true, false} {
		nodes := form(t, 2)
		stays, rest := leaderFirst(t, nodes)
		leaves := rest[0]
		if leaderLeaves {
			stays, leaves = leaves, stays
		}
		must(t, leaves.Update(patient(t), func(tx *catalog.Tx) error {
			node := tx.Nodes[leaves.config.Name]
			node.Draining = true
			tx.PutNode(node)
			return nil
		}))
		until(t, "one voter is left", func() bool { return len(stays.voters()) == 1 })
		must(t, leaves.Close())
		until(t, "its lease is over", func() bool { return !stays.State().Nodes[leaves.config.Name].Live })
		must(t, stays.Remove(patient(t), leaves.config.Name))
		must(t, stays.Close())
		settled(t, start(t, Config{Name: stays.config.Name, DataDir: stays.config.DataDir}))
	}
}
