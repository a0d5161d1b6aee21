// Package bank tests volunteers, buffers and write-back with real processes.
package bank

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// oneNode starts a node that volunteers can join, with a small cache.
func oneNode(t *testing.T, volumes ...rig.M) (*rig.Cluster, *rig.Node) {
	c := rig.New(t, 1, volumes...).Set("cache", rig.M{"memory": "4MiB"})
	c.Join(1)
	return c.Start(), c.Nodes[0]
}

// volunteers starts those numbered from first up to end.
func volunteers(c *rig.Cluster, first, end int) (started []*rig.Process) {
	var names []string
	for i := first; i < end; i++ {
		names = append(names, fmt.Sprint("v", i))
		started = append(started, c.LaunchVolunteer(names[i-first], "64MiB"))
	}
	for _, n := range c.Nodes {
		n.AwaitVolunteers(names...)
	}
	return started
}

func kill(processes ...*rig.Process) {
	for _, p := range processes {
		p.Kill()
	}
}

// await waits until the node's status is as wanted, and returns it.
func await(t *testing.T, n *rig.Node, what string, holds func(api.Status) bool) (status api.Status) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		if status, err = n.TryStatus(); err == nil && !holds(status) {
			err = fmt.Errorf("%s never came: %+v", what, status)
		}
		return err
	})
	return status
}

func account(status api.Status, name string) api.Account {
	for _, a := range status.Bank.Accounts {
		if a.Name == name {
			return a
		}
	}
	return api.Account{}
}

func memberState(status api.Status, name string) string {
	for _, m := range status.Members {
		if m.Name == name && m.Role == "volunteer" {
			return m.State
		}
	}
	return ""
}

// awaitRepair waits until the node has noticed that only so many volunteers are
// left, and has mended every stripe.
func awaitRepair(t *testing.T, n *rig.Node, left int) {
	t.Helper()
	await(t, n, "the loss", func(s api.Status) bool {
		return len(slices.DeleteFunc(s.Bank.Accounts, func(a api.Account) bool { return !a.Present })) == left
	})
	await(t, n, "the repair", func(s api.Status) bool { return s.Bank.DegradedStripes == 0 })
}

// prove has a volunteer keep promises until it may hold journals.
func prove(t *testing.T, c *rig.Cluster, name string) {
	t.Helper()
	for kept := 1; kept <= 6; kept++ {
		c.Volunteer(name, "16MiB").Stop()
		await(t, c.Nodes[0], "a kept promise", func(s api.Status) bool { return account(s, name).PromisesKept == kept })
	}
}
