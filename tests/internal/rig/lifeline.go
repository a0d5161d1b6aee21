package rig

import (
	"fmt"
	"strings"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// AwaitWitnesses waits until the others have seen a lifeline of n, and so could prove its death.
func (n *Node) AwaitWitnesses(others ...*Node) {
	n.t.Helper()
	seen := fmt.Sprintf("sees another's lifeline\t{\"peer\": %q", n.Name)
	testenv.Eventually(n.t, func() error {
		for _, other := range others {
			if other != n && !strings.Contains(other.Log(), seen) {
				return fmt.Errorf("node %s has not seen the lifeline of %s", other.Name, n.Name)
			}
		}
		return nil
	})
}

// Roles waits for a leader, and returns it and the others.
func (c *Cluster) Roles() (leader *Node, followers []*Node) {
	c.t.Helper()
	var name string
	testenv.Eventually(c.t, func() error {
		if name = c.Nodes[0].Status().Leader; name == "" {
			return fmt.Errorf("node %s knows no leader", c.Nodes[0].Name)
		}
		return nil
	})
	for _, n := range c.Nodes {
		if n.Name != name {
			followers = append(followers, n)
		}
	}
	return c.Node(name), followers
}
