package rig

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// M is a mapping of a config file.
type M = map[string]any

// Cluster is a set of nodes with a key and a pool.
type Cluster struct {
	// Dir holds the configs, logs and data directories; Pool is where volumes go.
	Dir, Pool string
	// Image is the file behind a pool on a device, and Server serves it if that is an export.
	Image  string
	Server *Disk
	Binary string
	Nodes  []*Node
	t      testing.TB
}

// New describes nodes a, b, c... that all declare volumes, and starts nothing:
// change their Config, then call Start. One node runs alone.
func New(t testing.TB, nodes int, volumes ...M) *Cluster {
	t.Helper()
	c := &Cluster{t: t, Dir: t.TempDir(), Binary: Binary(t)}
	c.Pool = filepath.Join(c.Dir, "pool")
	Must(t, os.Mkdir(c.Pool, 0o755))
	Must(t, os.WriteFile(filepath.Join(c.Dir, "cluster.key"), []byte(Run(t, c.Binary, "keygen")), 0o600))
	for range nodes {
		c.Add(volumes...)
	}
	if nodes > 1 {
		c.Join(nodes)
	}
	return c
}

// Start is New and Cluster.Start.
func Start(t testing.TB, nodes int, volumes ...M) *Cluster {
	t.Helper()
	return New(t, nodes, volumes...).Start()
}

// Add describes one more node. It runs alone until Join is called.
func (c *Cluster) Add(volumes ...M) *Node {
	name := string(rune('a' + len(c.Nodes)))
	if len(c.Nodes) >= 26 {
		name = fmt.Sprint("n", len(c.Nodes))
	}
	n := &Node{
		Name: name, Binary: c.Binary, DataDir: filepath.Join(c.Dir, name), ConfigPath: filepath.Join(c.Dir, name+".yaml"), t: c.t,
		Portal: FreeAddress(c.t), Admin: FreeAddress(c.t), Gossip: FreeAddress(c.t), Peer: FreeAddress(c.t),
	}
	n.Config = M{"pool": c.Pool, "cache": M{"memory": "64MiB"}, "volumes": append([]M{}, volumes...)}
	c.Nodes = append(c.Nodes, n)
	return n
}

// Join gives every node a cluster section that names all the others.
func (c *Cluster) Join(expect int) {
	var addresses []string
	for _, n := range c.Nodes {
		addresses = append(addresses, n.Gossip)
	}
	for _, n := range c.Nodes {
		n.Config["cluster"] = M{"listen": n.Gossip, "peer_listen": n.Peer, "join": addresses, "expect": expect, "key_file": "cluster.key"}
	}
}

// Set gives a top-level key of every node's config a value.
func (c *Cluster) Set(key string, value any) *Cluster {
	for _, n := range c.Nodes {
		n.Config[key] = value
	}
	return c
}

// Start starts the nodes that are not running, and waits until all are ready and see each other.
func (c *Cluster) Start() *Cluster {
	c.t.Helper()
	for _, n := range c.Nodes {
		if n.Process == nil || !n.Running() {
			n.Launch()
		}
	}
	for _, n := range c.Nodes {
		n.AwaitReady()
		testenv.Eventually(c.t, func() error {
			status, err := n.TryStatus()
			alive := 0
			for _, member := range status.Members {
				if member.Role == "node" && member.State == "alive" && member.Portal != "" {
					alive++
				}
			}
			if err == nil && alive < len(c.Nodes) {
				err = fmt.Errorf("node %s sees %d of %d nodes", n.Name, alive, len(c.Nodes))
			}
			return err
		})
		n.AwaitReady()
	}
	return c
}

// Node finds a node by name.
func (c *Cluster) Node(name string) *Node {
	c.t.Helper()
	for _, n := range c.Nodes {
		if n.Name == name {
			return n
		}
	}
	c.t.Fatalf("no node %q", name)
	return nil
}

// WriteConfig stores the node's Config, with its name and addresses.
func (n *Node) WriteConfig() {
	n.t.Helper()
	config := M{"node": n.Name, "data_dir": n.DataDir, "iscsi": M{"listen": n.Portal}, "admin": M{"listen": n.Admin}}
	maps.Copy(config, n.Config)
	text, err := json.MarshalIndent(config, "", "  ")
	Must(n.t, err)
	Must(n.t, os.WriteFile(n.ConfigPath, text, 0o600))
}
