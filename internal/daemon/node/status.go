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
)

// maxAlike keeps one outage of many volumes readable.
const maxAlike = 10

func abridge(lines []string, what string) []string {
	if more := len(lines) - maxAlike; more > 0 {
		return append(lines[:maxAlike], fmt.Sprintf("and %d more %s", more, what))
	}
	return lines
}

var errNoQuorum = errors.New("the cluster has no quorum: read-only volumes are served, writable ones are stopped")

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
			return errNoQuorum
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
	problems, _ := n.manage.ScheduleProblems()
	status.Warnings = append(warnings(status), abridge(problems, "problems of schedules")...)
	for _, node := range slices.Sorted(maps.Keys(faults)) {
		for _, fault := range faults[node] {
			status.Warnings = append(status.Warnings, "node "+node+": "+fault)
		}
	}
	if err := n.cluster.Problem(); err != nil {
		status.Warnings = append(status.Warnings, err.Error())
	} else if err := n.undeclared.Load(); err != nil {
		status.Warnings = append(status.Warnings, (*err).Error())
	}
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

// warnings picks out what an operator should look at.
func warnings(status api.Status) []string {
	list := []string{}
	if !status.Quorum {
		list = append(list, errNoQuorum.Error())
	}
	for _, member := range status.Members {
		if member.Role == "node" && member.State != cluster.StateAlive {
			list = append(list, fmt.Sprintf("node %s has %s; start it, or take it out with `cardd node remove`", member.Name, member.State))
		}
	}
	var volumes []string
	for _, v := range status.Volumes {
		if v.Reason != "" {
			volumes = append(volumes, fmt.Sprintf("volume %s is %s: %s", v.Name, v.State, v.Reason))
		} else if v.WriteBack != nil && !v.WriteBack.Active {
			volumes = append(volumes, fmt.Sprintf("volume %s has fallen back to write-through: %s", v.Name, v.WriteBack.Reason))
		} else if v.WriteBack != nil && v.WriteBack.Reason != "" {
			volumes = append(volumes, fmt.Sprintf("volume %s: %s", v.Name, v.WriteBack.Reason))
		}
	}
	list = append(list, abridge(volumes, "volumes")...)
	for _, level := range status.Bank.Levels {
		if !level.Met && status.Bank.Capacity > 0 {
			list = append(list, fmt.Sprintf("the volunteers cannot meet reliability level %s; add volunteers on more hosts", level.Level))
		}
	}
	if degraded := status.Bank.DegradedStripes; degraded > 0 {
		list = append(list, fmt.Sprintf("%d stripes of the bank await repair", degraded))
	}
	return list
}
