package fault

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// anyNetwork covers every network of these tests.
const anyNetwork = "10.77.0.0/16"

var networks atomic.Int32

// network is a bridge in the tests' namespace, with a namespace for each node.
type network struct {
	t      *testing.T
	number int32
}

func newNetwork(t *testing.T) *network {
	t.Helper()
	testenv.Need(t, "ip", "ss", "nft")
	if unconfined != nil {
		testenv.Lacks(t, "cannot make a network namespace: "+unconfined.Error())
	}
	w := &network{t: t, number: networks.Add(1)}
	rig.Run(t, "ip", "link", "add", w.bridge(), "up", "type", "bridge")
	rig.Run(t, "ip", "address", "add", w.outside()+"/24", "dev", w.bridge())
	return w
}

func (w *network) bridge() string { return fmt.Sprint("net", w.number) }

// outside is the address of initiators, volunteers and disks.
func (w *network) outside() string { return fmt.Sprintf("10.77.%d.254", w.number) }

// house moves each node of a cluster that has not started into a namespace of its own.
func (w *network) house(c *rig.Cluster) {
	for i, n := range c.Nodes {
		name, host := w.bridge()+n.Name, fmt.Sprintf("10.77.%d.%d", w.number, i+1)
		rig.Run(w.t, "ip", "netns", "add", name)
		rig.Run(w.t, "ip", "link", "add", name, "up", "master", w.bridge(), "type", "veth", "peer", "name", "eth0", "netns", name)
		rig.Run(w.t, "ip", "-n", name, "address", "add", host+"/24", "dev", "eth0")
		rig.Run(w.t, "ip", "-n", name, "link", "set", "eth0", "up")
		rig.Run(w.t, "ip", "-n", name, "link", "set", "lo", "up")
		n.Prefix = []string{"ip", "netns", "exec", name}
		n.Portal, n.Admin, n.Gossip, n.Peer = host+":3260", host+":9260", host+":7946", host+":7947"
		w.nft(n, "add table ip fault; add chain ip fault input { type filter hook input priority 0; }")
	}
	c.Join(len(c.Nodes))
}

func (w *network) nft(n *rig.Node, script string) {
	rig.Run(w.t, slices.Concat(n.Prefix, []string{"nft", script})...)
}

// drop loses every packet that one node sends to another.
func (w *network) drop(from, to *rig.Node) {
	host, _, _ := net.SplitHostPort(from.Peer)
	w.nft(to, "add rule ip fault input ip saddr "+host+" drop")
}

// dropInitiators loses every packet that initiators send to a node.
func (w *network) dropInitiators(to *rig.Node) {
	w.nft(to, "add rule ip fault input tcp dport 3260 drop")
}

// cutFromServer drops or rejects every packet that the NBD server sends to a node.
func (w *network) cutFromServer(n *rig.Node, verdict string) {
	w.nft(n, "add rule ip fault input tcp sport "+serverPort+" "+verdict)
}

// dropAll loses every packet that reaches a node: from peers, initiators and the NBD server.
func (w *network) dropAll(to *rig.Node) { w.nft(to, "add rule ip fault input drop") }

// split cuts two groups of nodes apart, both ways.
func (w *network) split(left, right []*rig.Node) {
	for _, l := range left {
		for _, r := range right {
			w.drop(l, r)
			w.drop(r, l)
		}
	}
}

func (w *network) heal(nodes ...*rig.Node) {
	for _, n := range nodes {
		w.nft(n, "flush chain ip fault input")
	}
}

// awaitDelivery waits until a node's kernel has nothing left to resend to peers.
func (w *network) awaitDelivery(n *rig.Node) {
	testenv.Eventually(w.t, func() error {
		sockets := rig.Run(w.t, slices.Concat(n.Prefix, []string{"ss", "-Htn", "state", "established", "dport", "7947"})...)
		for socket := range strings.Lines(sockets) {
			if strings.Fields(socket)[1] != "0" {
				return fmt.Errorf("still sending: %s", socket)
			}
		}
		return nil
	})
}
