package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/health"
)

// maxAlike keeps one outage of many volumes readable.
const maxAlike = 10

func abridge(lines []string, what string) []string {
	if more := len(lines) - maxAlike; more > 0 {
		return append(lines[:maxAlike], fmt.Sprintf("and %d more %s", more, what))
	}
	return lines
}

// Ready is nil once the cluster has formed and this node serves what it can.
func (n *Node) Ready() error {
	if n.stopping.Load() {
		return errStopping
	}
	if err := n.undeclared.Load(); err != nil && !n.volumes.Complete() {
		return errors.Join(*err, n.cluster.Problem())
	}
	if err := n.volumes.Ready(); err != nil {
		if !n.cluster.Quorum() {
			return health.ErrNoQuorum
		}
		return err
	}
	if d := n.layers.Pool.Device; d != nil && d.Starting() {
		return errors.New("attaching to the pool")
	}
	// Nodes that disagree on who is there would each read a shared image.
	for _, member := range n.cluster.Members() {
		if member.State == cluster.StateAlive && member.Tags[cacheTag] == "" && n.cluster.State().Nodes[member.Name].Live {
			return fmt.Errorf("waiting to hear what node %s offers", member.Name)
		}
	}
	return nil
}

// Status is this node's view of the cluster.
func (n *Node) Status(ctx context.Context) api.Status {
	cache := n.cache.Stats()
	volumes, faults := n.manage.Survey(ctx)
	status := api.Status{
		Node: n.config.Node, Version: n.version, Leader: n.cluster.Leader(), Quorum: n.cluster.Quorum(),
		Members: n.members(), Volumes: volumes, Bank: n.bankStatus(),
		Latency: api.Latency{
			SSD: cache.SSDLatency.Seconds(), Peer: cache.PeerLatency.Seconds(),
			Volunteer: cache.VolunteerLatency.Seconds(), Disk: cache.DiskLatency.Seconds(),
		},
		Cache: api.Cache{Memory: cache.Memory, MemoryUsed: cache.MemoryUsed, Disk: cache.Disk, DiskUsed: cache.DiskUsed},
	}
	n.addUsage(&status)
	facts := health.Facts{Catalog: n.cluster.State(), Faults: faults, NoLease: n.cluster.Problem()}
	facts.Schedules, _ = n.manage.ScheduleProblems()
	if err := n.undeclared.Load(); err != nil && facts.NoLease == nil {
		facts.Undeclared = *err
	}
	status.Problems = health.Problems(status, facts)
	status.Warnings = health.Lines(status.Problems)
	return status
}

func (n *Node) members() []api.Member {
	nodes, members := n.cluster.State().Nodes, map[string]api.Member{}
	for name := range nodes { // Serf forgets those that it has not seen since it started
		members[name] = api.Member{Name: name, State: cluster.StateFailed}
	}
	for _, member := range n.cluster.Members() {
		role, memory := coop.ReadAdvert(member.Tags[cacheTag])
		members[member.Name] = api.Member{
			Name: member.Name, State: member.State, Address: member.Address, Domain: member.Domain,
			Version: member.Version, Voter: member.Voter, CacheRole: role, Memory: memory,
		}
	}
	var list []api.Member
	for _, name := range slices.Sorted(maps.Keys(members)) {
		member := members[name]
		member.Role, member.Portal, member.Draining = "node", nodes[name].Portal, nodes[name].Draining
		list = append(list, member)
	}
	for _, v := range n.bank.Members() {
		list = append(list, api.Member{Name: v.Name, Role: "volunteer", State: v.State, Address: v.Address, Domain: v.Domain, Memory: v.Memory})
	}
	return list
}

func (n *Node) bankStatus() api.BankStatus {
	bank := n.bank.Status()
	status := api.BankStatus{
		Capacity: bank.Capacity, Used: bank.Used, Stripes: bank.Stripes, DegradedStripes: bank.DegradedStripes,
		Levels: []api.BankLevel{}, Accounts: []api.Account{},
	}
	for _, level := range bank.Levels {
		status.Levels = append(status.Levels, api.BankLevel(level))
	}
	for _, account := range bank.Accounts {
		status.Accounts = append(status.Accounts, api.Account(account))
	}
	return status
}
