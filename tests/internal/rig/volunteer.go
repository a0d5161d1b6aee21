package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

// Volunteer starts a volunteer, and waits until a node shows it alive. The
// cluster needs a cluster section: for one node, call Join(1). Flags come last,
// so they may name another --token-file.
func (c *Cluster) Volunteer(name, memory string, flags ...string) *Process {
	c.t.Helper()
	p := c.LaunchVolunteer(name, memory, flags...)
	testenv.Eventually(c.t, func() error {
		if !p.Running() {
			c.t.Fatalf("volunteer %s exited", name)
		}
		return c.onAnyNode(func(n *Node) error { return n.lends(name) })
	})
	return p
}

// LaunchVolunteer starts a volunteer and does not wait for it.
func (c *Cluster) LaunchVolunteer(name, memory string, flags ...string) *Process {
	c.t.Helper()
	argv := []string{c.Binary, "volunteer", "--name", name, "--memory", memory, "--token-file", c.tokenFile()}
	if !slices.Contains(flags, "--join") {
		for _, n := range c.Nodes {
			argv = append(argv, "--join", n.Gossip)
		}
	}
	return Spawn(c.t, filepath.Join(c.Dir, "volunteer-"+name+".log"), append(argv, flags...)...)
}

// tokenFile holds the token that the cluster's volunteers share.
func (c *Cluster) tokenFile() string {
	c.t.Helper()
	path := filepath.Join(c.Dir, "volunteer.token")
	if _, err := os.Stat(path); err == nil {
		return path
	}
	testenv.Eventually(c.t, func() error {
		return c.onAnyNode(func(n *Node) error {
			token, err := n.Try("token", "--name", "rig")
			if err != nil {
				return err
			}
			return os.WriteFile(path, []byte(token), 0o600)
		})
	})
	return path
}

func (c *Cluster) onAnyNode(try func(*Node) error) error {
	err := errors.New("no node is running")
	for _, n := range c.Nodes {
		if n.Process != nil && n.Running() {
			if err = try(n); err == nil {
				break
			}
		}
	}
	return err
}

// AwaitVolunteers waits until this node can use each of the volunteers.
func (n *Node) AwaitVolunteers(names ...string) {
	n.t.Helper()
	for _, name := range names {
		testenv.Eventually(n.t, func() error { return n.lends(name) })
	}
}

func (n *Node) lends(name string) error {
	status, err := n.TryStatus()
	if err == nil && !slices.ContainsFunc(status.Bank.Accounts, func(a api.Account) bool { return a.Name == name && a.Present }) {
		err = fmt.Errorf("volunteer %s does not lend to node %s", name, n.Name)
	}
	return err
}
