package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/preface"
)

func TestLoneNodeRestartsAndGrows(t *testing.T) {
	t.Parallel()
	key := peer.GenerateKey()
	clustered := testConfig(t, "z", key)
	lone := Config{Name: "old-name", DataDir: clustered.DataDir, Portal: ":3260"}
	n := start(t, lone)
	settled(t, n)
	must(t, n.Update(patient(t), increment))
	first, until0 := n.Lease()
	if until0 != nodelease.Never || n.State().Nodes["old-name"].Portal != ":3260" {
		t.Fatalf("lease until %v, nodes %v", until0, n.State().Nodes)
	}
	if _, err := Start(lone); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), "in use") {
		t.Fatalf("second process on one directory: %v", err)
	}
	id := n.State().ClusterID
	crash(n.Cluster)

	lone.Name = "z"
	n = start(t, lone)
	if counter(n.State()) != 1 {
		t.Fatal("the catalog is not there at once")
	}
	settled(t, n)
	if epoch, _ := n.Lease(); epoch <= first || len(n.State().Nodes) != 1 || n.State().Nodes["z"].Port != 1 {
		t.Fatalf("after a rename: epoch %d, nodes %v", epoch, n.State().Nodes)
	}
	must(t, n.Close())

	clustered.Expect = 3
	nodes := []*testNode{start(t, clustered)}
	for _, name := range []string{"a", "b"} {
		config := testConfig(t, name, key, nodes[0].address())
		config.Expect = 3
		nodes = append(nodes, start(t, config))
	}
	settled(t, nodes...)
	wantCounter(t, 1, nodes...)
	until(t, "three voters", func() bool { return len(nodes[1].voters()) == 3 })
	if got := nodes[1].State().ClusterID; got != id {
		t.Fatalf("cluster ID changed from %s to %s", id, got)
	}
	must(t, nodes[0].Close())
	if _, err := Start(lone); err == nil || !strings.Contains(err.Error(), "cardd node recover") {
		t.Fatalf("a member started alone: %v", err)
	}
}

func TestLoneNodeKeepsItsLease(t *testing.T) {
	t.Parallel()
	n := start(t, Config{Name: "a", DataDir: t.TempDir(), Portal: ":3260", Tick: testTick})
	settled(t, n)
	// The ledger has seen this node's lease no later than it sees the other's.
	must(t, n.Update(patient(t), func(tx *catalog.Tx) error {
		tx.PutNode(catalog.Node{Name: "gone", Port: 2, Epoch: tx.Revision + 1, Live: true})
		return nil
	}))
	until(t, "a lease runs out", func() bool { return !n.State().Nodes["gone"].Live })
	if !n.State().Nodes["a"].Live {
		t.Fatal("the lone node ended its own lease")
	}
}

func TestUpdatesAreSerializableThroughLeaderLoss(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	ports := map[uint16]bool{}
	for _, n := range nodes {
		record := nodes[0].State().Nodes[n.config.Name]
		ports[record.Port] = true
		if host, _, _ := net.SplitHostPort(n.address()); record.Portal != host+":3260" {
			t.Fatalf("portal %s of a node at %s", record.Portal, n.address())
		}
	}
	if len(ports) != 3 {
		t.Fatalf("ports %v", ports)
	}
	contend(t, nodes, 20)()
	wantCounter(t, 60, nodes...)

	leader, rest := leaderFirst(t, nodes)
	wait := contend(t, rest, 40)
	until(t, "updates are running", func() bool { return counter(leader.State()) > 65 })
	crash(leader.Cluster)
	wait()
	wantCounter(t, 140, rest...)
}

func TestVerdictRestsOnCurrentState(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	for i := 1; i <= 20; i++ {
		must(t, nodes[i%3].Update(patient(t), increment))
		err := nodes[(i+1)%3].Update(patient(t), func(tx *catalog.Tx) error { return fmt.Errorf("saw %d", counter(tx.State)) })
		if err.Error() != fmt.Sprintf("saw %d", i) {
			t.Fatalf("after update %d: %v", i, err)
		}
	}
	err := nodes[0].Update(patient(t), func(tx *catalog.Tx) error {
		tx.PutBlob("large", make([]byte, maxChange))
		return nil
	})
	if !errors.Is(err, api.ErrInvalid) {
		t.Fatalf("oversized change: %v", err)
	}
}

func TestRollingRestartOntoNewAddresses(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	for i, n := range nodes {
		port := n.State().Nodes[n.config.Name].Port
		config := n.again()
		config.Listen, config.PeerListen = newHost()+":0", ""
		if i == 1 {
			crash(n.Cluster)
		} else {
			must(t, n.Close())
		}
		must(t, nodes[(i+1)%3].Update(patient(t), increment))
		nodes[i] = start(t, config)
		settled(t, nodes...)
		if got := nodes[i].State().Nodes[config.Name].Port; got != port {
			t.Fatalf("port changed from %d to %d", port, got)
		}
	}
	wantCounter(t, 3, nodes...)
}

func TestCleanStopHandsOverAtOnce(t *testing.T) {
	t.Parallel()
	key := peer.GenerateKey()
	var nodes []*testNode
	var join []string
	for _, name := range []string{"a", "b", "c"} {
		config := testConfig(t, name, key, join...)
		config.Expect, config.Tick = 3, time.Second // no timeout can do the work
		nodes = append(nodes, start(t, config))
		join = append(join, nodes[len(nodes)-1].address())
	}
	settled(t, nodes...)
	leader, rest := leaderFirst(t, nodes)
	leader.stopLeases()
	leader.resign()
	leader.abdicate()
	if got := leader.Leader(); got == leader.config.Name {
		t.Fatal("it still leads")
	}
	must(t, rest[0].Sync(patient(t)))
	if name := leader.config.Name; rest[0].State().Nodes[name].Live || !rest[0].member(name).Voter {
		t.Fatalf("want a voter with no lease: %+v", rest[0].State().Nodes[name])
	}
}

func TestNodeThatLostItsDataRejoinsAsAnother(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	for i := range 4 {
		must(t, nodes[1].Update(patient(t), func(tx *catalog.Tx) error {
			tx.PutBlob(fmt.Sprint("large", i), bytes.Repeat([]byte{byte(i)}, raftPart/4))
			return increment(tx)
		}))
	}
	// With the log gone, only a snapshot in several parts can bring it back.
	for _, n := range nodes[1:] {
		config := n.raft.ReloadableConfig()
		config.TrailingLogs = 0
		must(t, n.raft.ReloadConfig(config))
		until(t, "Raft has applied all", func() bool { return counter(n.State()) == 4 && n.raft.AppliedIndex() == n.raft.LastIndex() })
		must(t, n.raft.Snapshot().Error())
	}
	old, config := nodes[0], nodes[0].again()
	crash(old.Cluster)
	must(t, os.RemoveAll(config.DataDir))
	config.Join = []string{nodes[1].address()}
	config.Expect = 0
	nodes[0] = start(t, config)
	settled(t, nodes...)
	wantCounter(t, 4, nodes...)
	until(t, "the new instance votes in place of the old", func() bool {
		return len(nodes[1].voters()) == 3 && nodes[1].server(raft.ServerID(old.store.instance)).ID == ""
	})
	if nodes[0].logs.FilterMessageSnippet("founded").Len() > 0 {
		t.Fatal("it founded a second cluster")
	}
}

func TestWipedSeedNodeIsFoundBeforeItFounds(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	config := nodes[0].again()
	crash(nodes[0].Cluster)
	must(t, os.RemoveAll(config.DataDir))
	config.Expect, config.Tick = 0, time.Second // a long time to settle, for a busy machine
	seed := start(t, config)
	until(t, "it is in the old cluster", func() bool { return seed.State().ClusterID == nodes[1].State().ClusterID })
}

func TestDeadVoterIsReplacedAndRemoved(t *testing.T) {
	t.Parallel()
	nodes := form(t, 6)
	var victim, witness *testNode
	until(t, "five voters", func() bool {
		for _, n := range nodes {
			if n.member(n.config.Name).Voter {
				victim = n
			} else {
				witness = n
			}
		}
		return len(witness.voters()) == maxVoters
	})
	name := victim.config.Name
	if err := witness.Remove(patient(t), name); !errors.Is(err, api.ErrConflict) || !strings.Contains(err.Error(), "stop it first") {
		t.Fatalf("removing a running node: %v", err)
	}
	if err := witness.Remove(patient(t), "nobody"); !errors.Is(err, api.ErrNotFound) {
		t.Fatalf("removing an unknown node: %v", err)
	}
	crash(victim.Cluster)
	until(t, "the follower has the vote", func() bool {
		return witness.member(witness.config.Name).Voter && !witness.member(name).Voter && !witness.State().Nodes[name].Live
	})
	must(t, witness.Remove(patient(t), name))
	until(t, "it is no member", func() bool { return len(witness.Members()) == 5 })
}

func TestLostQuorumAndRecovery(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	survivor := nodes[2]
	must(t, survivor.Update(patient(t), func(tx *catalog.Tx) error {
		tx.PutVolume(catalog.Volume{Name: "db", Ownership: catalog.Ownership{Term: 5, Clean: true}})
		return increment(tx)
	}))
	lapsed := make(chan struct{}, 100)
	survivor.OnLapse(func() { lapsed <- struct{}{} })
	crash(nodes[0].Cluster)
	crash(nodes[1].Cluster)
	<-lapsed
	until(t, "no quorum", func() bool { return !survivor.Quorum() && !survivor.LeaseHeld() })
	if err := survivor.Update(within(t, 50*time.Millisecond), increment); !errors.Is(err, ErrNoQuorum) || errors.Is(err, ErrUnknownOutcome) {
		t.Fatalf("update without quorum: %v", err)
	}
	if _, err := survivor.Arm(); !errors.Is(err, ErrNoLease) {
		t.Fatalf("armed without a lease: %v", err)
	}
	config := survivor.again()
	if err := Recover(config.DataDir, config.Name); err == nil {
		t.Fatal("recovered a running node")
	}
	if err := Recover(t.TempDir(), config.Name); !errors.Is(err, api.ErrInvalid) {
		t.Fatalf("recovered from nothing: %v", err)
	}
	crash(survivor.Cluster)
	survivor = start(t, config)
	if counter(survivor.State()) != 1 {
		t.Fatal("no catalog without a quorum")
	}
	crash(survivor.Cluster)

	must(t, Recover(config.DataDir, config.Name))
	began := clock.Now()
	survivor = start(t, config)
	wasLive := survivor.State().Nodes["n0"].Live
	settled(t, survivor)
	wantCounter(t, 1, survivor)
	if db := survivor.State().Volumes["db"]; db.Term != 5+lostTerms || db.Clean {
		t.Fatalf("terms that the survivor missed can come up again: %+v", db)
	}
	until(t, "old leases end", func() bool { return !survivor.State().Nodes["n0"].Live })
	if waited := clock.Now() - began; wasLive && waited < survivor.timing.Expiry() {
		t.Fatalf("old leases were given only %v", waited)
	}

	config = nodes[0].again()
	stale := start(t, config)
	stale.logged(t, "different clusters")
	survivor.logged(t, "different clusters")
	crash(stale.Cluster)
	must(t, os.RemoveAll(config.DataDir))
	fresh := start(t, config)
	settled(t, survivor, fresh)
	wantCounter(t, 1, fresh)
}

func TestStrangersAreRefused(t *testing.T) {
	t.Parallel()
	key := peer.GenerateKey()
	a := start(t, testConfig(t, "a", key))
	other := start(t, testConfig(t, "other", key))
	settled(t, a)
	settled(t, other)

	wrong := start(t, testConfig(t, "b", peer.GenerateKey(), a.address()))
	wrong.logged(t, "wrong cluster key")
	a.logged(t, "wrong cluster key")
	if err := wrong.Problem(); !errors.Is(err, peer.ErrWrongKey) {
		t.Fatalf("problem: %v", err)
	}

	twin := start(t, testConfig(t, "a", key, a.address()))
	twin.logged(t, "duplicate node name")
	a.logged(t, "duplicate node name")

	config := other.again()
	config.Join = []string{a.address()}
	must(t, other.Close())
	other = start(t, config)
	other.logged(t, "different clusters")
	a.logged(t, "different clusters")

	if len(a.Members()) != 1 || twin.LeaseHeld() || wrong.LeaseHeld() || a.State().Nodes["a"].Instance != a.store.instance {
		t.Fatalf("a stranger got in: %+v", a.Members())
	}
	for _, check := range []string{"cluster key", "node names", "strangers"} {
		if f := finding(t, a, check); f.OK || f.Fix == "" {
			t.Errorf("%+v", f)
		}
	}
}

func finding(t *testing.T, n *testNode, check string) api.Finding {
	for _, f := range n.Diagnose(patient(t)) {
		if f.Check == check {
			return f
		}
	}
	t.Fatalf("no check named %q", check)
	return api.Finding{}
}

func TestDiagnose(t *testing.T) {
	t.Parallel()
	key := peer.GenerateKey()
	a := start(t, testConfig(t, "a", key))
	config := testConfig(t, "b", key, a.address())
	config.Version = "next"
	b := start(t, config)
	settled(t, a, b)
	failing := func(want string) {
		t.Helper()
		until(t, "exactly these fail: "+want, func() bool {
			var failed []string
			for _, f := range a.Diagnose(patient(t)) {
				if !f.OK {
					failed = append(failed, f.Check)
				}
			}
			return strings.Join(failed, ",") == want
		})
	}
	failing("versions,voters")
	b.gossip.net.sockets.gossipUDP.Close()
	failing("gossip over UDP,versions,voters")
	b.gossip.net.sockets.peerTCP.Close()
	until(t, "the closed port is found", func() bool { return strings.Contains(finding(t, a, "peer port").Detail, "cannot reach b") })
}

func TestTagsAndVolunteers(t *testing.T) {
	t.Parallel()
	nodes := form(t, 2)
	must(t, nodes[0].SetTags(map[string]string{"cache": "provider"}))
	until(t, "the tag spreads", func() bool { return nodes[1].member("n0").Tags["cache"] == "provider" })
	if nodes[0].SetTags(map[string]string{"long": strings.Repeat("x", 512)}) == nil || nodes[0].SetTags(map[string]string{tagGroup: "x"}) == nil {
		t.Fatal("bad tags were taken")
	}
	nodes[0].HandleVolunteers(func(conn net.Conn) {
		defer conn.Close()
		_, _ = io.CopyN(conn, conn, 2)
	})
	for _, address := range []string{nodes[0].address(), nodes[1].member("n0").PeerAddress} {
		conn, err := net.Dial("tcp", address)
		must(t, err)
		_, err = io.WriteString(conn, preface.Volunteer+"hi")
		must(t, err)
		if echo, _ := io.ReadAll(conn); string(echo) != "hi" {
			t.Fatalf("volunteer at %s got %q", address, echo)
		}
		conn.Close()
	}
	if s := nodes[0].Stats(); s.GossipSent == 0 || s.RaftReceived == 0 {
		t.Fatalf("%+v", s)
	}
}

func TestConfigFaultsChangeNothing(t *testing.T) {
	t.Parallel()
	running := start(t, testConfig(t, "a", peer.GenerateKey()))
	for key, spoil := range map[string]func(*Config){
		"cluster.listen":      func(c *Config) { c.Listen = running.address() },
		"cluster.peer_listen": func(c *Config) { c.PeerListen = running.address() },
		"cluster.key_file":    func(c *Config) { must(t, os.WriteFile(c.KeyFile, []byte("hunter2"), 0o600)) },
	} {
		config := testConfig(t, "b", peer.GenerateKey())
		spoil(&config)
		_, err := Start(config)
		if fault, ok := errors.AsType[*ConfigError](err); !ok || fault.Key != key || strings.Contains(err.Error(), "hunter2") || exists(config.DataDir) {
			t.Errorf("%s: %v", key, err)
		}
	}
}

// Otherwise the caller would take "there is no such record" for final, and the record could still come.
func TestAnUpdateThatWritesNothingShutsOutAChangeInDoubt(t *testing.T) {
	t.Parallel()
	leader, rest := leaderFirst(t, form(t, 3))
	n, r := rest[0], leader.reign.Load()
	must(t, n.Sync(patient(t)))
	late := catalog.Begin(n.State())
	must(t, increment(late))
	must(t, r.turn.take(patient(t), ""))
	if err := n.Update(within(t, 300*time.Millisecond), increment); !errors.Is(err, ErrUnknownOutcome) {
		t.Fatalf("got %v", err)
	}
	r.turn.release()
	must(t, n.Update(patient(t), func(*catalog.Tx) error { return nil }))
	if _, applies := n.State().Apply(late.Change()); applies {
		t.Error("the change in doubt could still be made")
	}
}
