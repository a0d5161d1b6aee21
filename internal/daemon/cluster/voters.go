package cluster

import (
	"context"
	"slices"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	maxVoters = 5
	// maxLag is how many log entries a follower may lack and still get a vote.
	maxLag = 64
)

// seat is a server of the Raft configuration, as the leader sees it.
type seat struct {
	name, instance, domain string
	voter                  bool
	// ready means in touch and caught up; gone means silent for a long time.
	ready, gone bool
	draining    bool
}

type action string

const (
	actionNone     action = ""
	actionAdmit    action = "admitted as a follower"
	actionPromote  action = "made a voter"
	actionDemote   action = "no longer a voter"
	actionHandOver action = "is drained, and passes the lead on"
	actionDismiss  action = "dropped, as the node has a new data directory"
)

// nextMove returns one step toward a configuration that holds every node that
// is alive, with up to maxVoters voters. No step adds a voter that cannot vote.
func nextMove(seats, alive []seat) (action, seat) {
	var voters, gone, candidates []seat
	domains := map[string]int{}
	for _, s := range seats {
		switch {
		case s.voter && s.gone:
			voters, gone = append(voters, s), append(gone, s)
		case s.voter:
			voters = append(voters, s)
			domains[s.domain]++
		case s.ready:
			candidates = append(candidates, s)
		}
	}
	if len(voters) == 1 {
		candidates = slices.DeleteFunc(candidates, func(s seat) bool { return s.draining })
	}
	for _, node := range alive {
		i := slices.IndexFunc(seats, func(s seat) bool { return s.name == node.name })
		if slices.ContainsFunc(seats, func(s seat) bool { return s.instance == node.instance }) {
			continue
		} else if i < 0 {
			return actionAdmit, node
		} else if !seats[i].ready {
			return actionDismiss, seats[i]
		}
	}
	switch {
	case len(voters) > maxVoters && len(gone) > 0:
		return actionDemote, gone[0]
	case len(voters) > maxVoters:
		// The voter that was being replaced has come back.
		if i := slices.IndexFunc(voters, func(s seat) bool { return !s.ready }); i >= 0 {
			return actionDemote, voters[i]
		}
		return actionDemote, voters[len(voters)-1]
	// Two voters need each other, so a drained one could never be stopped.
	case len(voters) == 2 && voters[1].draining:
		return actionDemote, voters[1]
	case len(voters) == 2 && voters[0].draining && voters[1].ready:
		return actionHandOver, voters[0]
	case len(candidates) > 0 && len(voters)-len(gone) < maxVoters:
		return actionPromote, slices.MinFunc(candidates, func(a, b seat) int { return domains[a.domain] - domains[b.domain] })
	}
	return actionNone, seat{}
}

func (c *Cluster) servers() []raft.Server { return c.raft.GetConfiguration().Configuration().Servers }

func (c *Cluster) voters() []raft.Server {
	return slices.DeleteFunc(slices.Clone(c.servers()), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
}

func (c *Cluster) findServer(match func(raft.Server) bool) raft.Server {
	servers := c.servers()
	if i := slices.IndexFunc(servers, match); i >= 0 {
		return servers[i]
	}
	return raft.Server{}
}

func (c *Cluster) server(id raft.ServerID) raft.Server {
	return c.findServer(func(s raft.Server) bool { return s.ID == id })
}

func (c *Cluster) serverNamed(name string) raft.Server {
	return c.findServer(func(s raft.Server) bool { return string(s.Address) == name })
}

// seats lists the leader first.
func (r *reign) seats() (seats, alive []seat) {
	domains := map[string]string{}
	for _, m := range r.gossip.alive() {
		domains[m.Name] = m.Domain
		alive = append(alive, seat{name: m.Name, instance: m.instance})
	}
	now, committed := clock.Now(), r.raft.CommitIndex()
	for _, server := range r.servers() {
		s := seat{name: string(server.Address), instance: string(server.ID), voter: server.Suffrage == raft.Voter}
		s.domain, s.draining = domains[s.name], r.State().Nodes[s.name].Draining
		if s.instance == r.store.instance {
			s.ready = true
			seats = slices.Insert(seats, 0, s)
			continue
		}
		p := r.net.progress(server.ID)
		s.ready = p.matched > 0 && p.matched+maxLag >= committed && now-p.heard < r.timing.election/2
		s.gone = now-max(p.heard, r.began) > r.timing.replace
		seats = append(seats, s)
	}
	return seats, alive
}

func (r *reign) keepVoters(ctx context.Context) {
	if self := r.server(raft.ServerID(r.store.instance)); string(self.Address) != r.config.Name {
		// A lone node was renamed. If this fails the reign is over anyway.
		_ = r.finish(func() raft.Future { return r.raft.AddVoter(self.ID, raft.ServerAddress(r.config.Name), 0, 0) })
	}
	// Nodes that gossip lists but that cannot be called are left out for a while.
	for skipped := map[string]bool{}; r.reshaping.Acquire(ctx, 1) == nil; {
		changed := r.Changed()
		seats, alive := r.seats()
		move, s := nextMove(seats, slices.DeleteFunc(alive, func(s seat) bool { return skipped[s.name] }))
		moved := move != actionNone && r.makeMove(ctx, move, s)
		r.reshaping.Release(1)
		switch {
		case moved:
			r.log.Info("node "+string(move), zap.String("peer", s.name))
			r.changed.Fire()
		case move != actionNone && !skipped[s.name]:
			skipped[s.name] = true
		default:
			clear(skipped)
			wake.Pause(ctx, changed, r.timing.tick)
		}
	}
}

func (r *reign) makeMove(ctx context.Context, move action, s seat) bool {
	if move == actionHandOver {
		r.abdicate()
		return !r.leads(r.raftTerm)
	}
	id, name := raft.ServerID(s.instance), raft.ServerAddress(s.name)
	if move == actionAdmit || move == actionDismiss {
		// Gossip may be out of date, so ask the node who it is.
		ctx, cancel := context.WithTimeout(ctx, r.timing.election)
		defer cancel()
		reply, err := r.ask(ctx, s.name, request{Op: opRaftTerm})
		if err != nil || (reply.Instance == s.instance) != (move == actionAdmit) || reply.Format < r.State().Format {
			return false
		}
	}
	return r.finish(func() raft.Future {
		switch move {
		case actionAdmit:
			return r.raft.AddNonvoter(id, name, 0, r.timing.Call)
		case actionPromote:
			return r.raft.AddVoter(id, name, 0, r.timing.Call)
		case actionDemote:
			return r.raft.DemoteVoter(id, 0, r.timing.Call)
		}
		return r.raft.RemoveServer(id, 0, r.timing.Call)
	}) == nil
}

func (r *reign) remove(ctx context.Context, name string) error {
	if err := r.reshaping.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.reshaping.Release(1)
	err := r.update(ctx, func(tx *catalog.Tx) error {
		if tx.Nodes[name].Leased() || name == r.config.Name {
			return fault.Errorf(fault.ErrRefused, "node %s is still running; stop it first, or if it has just died, try again in %v",
				name, r.timing.Expiry()+r.timing.Margin)
		}
		tx.DeleteNode(name)
		return nil
	})
	if server := r.serverNamed(name); err == nil && server.ID != "" {
		err = r.finish(func() raft.Future { return r.raft.RemoveServer(server.ID, 0, r.timing.Call) })
	}
	return err
}

// AwaitDemotion waits, briefly, until a drained node can stop without taking the quorum along.
func (c *Cluster) AwaitDemotion(ctx context.Context, name string) {
	ctx, cancel := context.WithTimeout(ctx, c.timing.Call)
	defer cancel()
	for c.Quorum() && c.State().Nodes[name].Draining && len(c.voters()) == 2 && c.serverNamed(name).Suffrage == raft.Voter {
		if !wake.Pause(ctx, nil, c.timing.tick/4) {
			return
		}
	}
}

// abdicate hands leadership to a voter that is in touch, if this node leads.
func (c *Cluster) abdicate() {
	r := c.reign.Load()
	if r == nil {
		return
	}
	seats, _ := r.seats()
	var heirs []seat
	for _, s := range seats {
		if s.voter && s.ready && s.instance != c.store.instance {
			heirs = append(heirs, s)
		}
	}
	if len(heirs) == 0 {
		return
	}
	// A voter that has just stopped still looks ready, but has no lease.
	heir := heirs[max(0, slices.IndexFunc(heirs, func(s seat) bool { return c.State().Nodes[s.name].Live }))]
	if c.finish(func() raft.Future {
		return c.raft.LeadershipTransferToServer(raft.ServerID(heir.instance), raft.ServerAddress(heir.name))
	}) != nil {
		return
	}
	// The heir may need this node's vote.
	ctx, cancel := context.WithTimeout(c.ctx, c.timing.election/2)
	defer cancel()
	for leader := c.leader.Load(); leader.name == "" || leader.name == c.config.Name; leader = c.leader.Load() {
		if !wake.Pause(ctx, leader.ctx.Done(), c.timing.tick) {
			return
		}
	}
}
