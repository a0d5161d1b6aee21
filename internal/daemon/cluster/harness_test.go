package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

const testTick = 40 * time.Millisecond

func TestMain(m *testing.M) {
	if role := os.Getenv(childRole); role != "" {
		runChild(role)
	}
	// A probe that is under way at shutdown sleeps out its timeout.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"))
}

type testNode struct {
	*Cluster
	logs *observer.ObservedLogs
}

// Each node gets a loopback address of its own, so that no other test takes
// its port while it restarts.
var lastHost atomic.Uint32

func newHost() string {
	n := lastHost.Add(1)
	return fmt.Sprintf("127.%d.%d.%d", 100+os.Getpid()%100, n/250, 1+n%250)
}

func testConfig(t *testing.T, name, key string, join ...string) Config {
	dir, host := t.TempDir(), newHost()
	config := Config{
		Name: name, DataDir: filepath.Join(dir, "data"), Version: "test", Portal: "0.0.0.0:3260",
		Listen: host + ":0", Join: join, KeyFile: filepath.Join(dir, "key"), Tick: testTick,
	}
	must(t, os.WriteFile(config.KeyFile, []byte(key+"\n"), 0o600))
	return config
}

func start(t *testing.T, config Config) *testNode {
	t.Helper()
	core, logs := observer.New(zap.DebugLevel)
	config.Logger = zap.New(core)
	c, err := Start(config)
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			for _, entry := range logs.All()[max(0, logs.Len()-25):] {
				t.Log(config.Name, entry.Time.Format("05.000"), entry.Message, entry.ContextMap())
			}
		}
		crash(c)
	})
	return &testNode{c, logs}
}

// crash stops a node without a word to the others.
func crash(c *Cluster) {
	c.closing.Do(func() {
		c.release()
		c.stopLeases()
	})
}

func (n *testNode) address() string { return n.gossip.net.sockets.gossip.String() }

// again is the config for a restart on the same ports, with no join list.
func (n *testNode) again() Config {
	config := n.config
	config.Listen, config.PeerListen, config.Join = n.address(), n.gossip.net.sockets.peer.String(), nil
	return config
}

func form(t *testing.T, size int) []*testNode {
	t.Helper()
	key := peer.GenerateKey()
	var nodes []*testNode
	var join []string
	for i := range size {
		config := testConfig(t, "n"+strconv.Itoa(i), key, join...)
		config.Expect = size
		nodes = append(nodes, start(t, config))
		join = []string{nodes[0].address()}
	}
	settled(t, nodes...)
	if state := nodes[0].State(); !state.Upgraded() || len(state.ClusterID) != 32 {
		t.Fatalf("a new cluster has format %d and the ID %s", state.Format, state.ClusterID)
	}
	return nodes
}

// settled waits until the nodes all hold leases and see each other alive.
func settled(t *testing.T, nodes ...*testNode) {
	t.Helper()
	testenv.Eventually(t, func() error {
		for _, n := range nodes {
			if err := n.Problem(); err != nil {
				return fmt.Errorf("%s: %w", n.config.Name, err)
			}
			for _, other := range nodes {
				if n.member(other.config.Name).State != StateAlive || !n.State().Nodes[other.config.Name].Live {
					return fmt.Errorf("%s misses %s", n.config.Name, other.config.Name)
				}
			}
		}
		return nil
	})
}

func (n *testNode) member(name string) Member {
	for _, m := range n.Members() {
		if m.Name == name {
			return m
		}
	}
	return Member{}
}

func (n *testNode) logged(t *testing.T, text string) {
	t.Helper()
	until(t, n.config.Name+" logs "+text, func() bool { return n.logs.FilterMessageSnippet(text).Len() > 0 })
}

// leaderFirst returns the leader and the others.
func leaderFirst(t *testing.T, nodes []*testNode) (leader *testNode, rest []*testNode) {
	t.Helper()
	until(t, "a node leads", func() bool {
		leader, rest = nil, nil
		for _, n := range nodes {
			if leader == nil && n.reign.Load() != nil {
				leader = n
			} else {
				rest = append(rest, n)
			}
		}
		return leader != nil
	})
	return leader, rest
}

func until(t *testing.T, what string, done func() bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !done() {
			return errors.New("never true: " + what)
		}
		return nil
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func patient(t *testing.T) context.Context { return within(t, 90*time.Second) }

func counter(s *catalog.State) int {
	n, _ := strconv.Atoi(string(s.Blobs["counter"]))
	return n
}

func increment(tx *catalog.Tx) error {
	tx.PutBlob("counter", []byte(strconv.Itoa(counter(tx.State)+1)))
	return nil
}

// contend has each node add to the counter so many times.
func contend(t *testing.T, nodes []*testNode, times int) (wait func()) {
	var workers sync.WaitGroup
	for _, n := range nodes {
		workers.Go(func() {
			for range times {
				if err := n.Update(patient(t), increment); err != nil {
					t.Errorf("%s: %v", n.config.Name, err)
					return
				}
			}
		})
	}
	return workers.Wait
}

func wantCounter(t *testing.T, want int, nodes ...*testNode) {
	t.Helper()
	for _, n := range nodes {
		must(t, n.Sync(patient(t)))
		if got := counter(n.State()); got != want {
			t.Fatalf("%s counts %d, want %d", n.config.Name, got, want)
		}
	}
}
