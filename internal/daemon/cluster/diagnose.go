package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
)

// report is what one node finds when it tries to reach the others.
type report struct {
	// Faults lists details by check.
	Faults map[string][]string `json:"faults"`
	Key    string              `json:"key"`
}

type check struct{ name, fine, fix string }

var (
	checkQuorum  = check{"quorum", "a leader is elected", "start a majority of the voters; if they are lost for good, see `cardd node recover`"}
	checkMembers = check{"members", "every node is alive", "start the node, or take it out with `cardd node remove`"}
	checkNames   = check{"node names", "no other node has this one's name", "give each node its own `node` in the config"}
	checkPeer    = check{"peer port", "every node reaches every other's peer port", "allow TCP to the cluster.peer_listen port between all nodes"}
	checkTCP     = check{"gossip over TCP", "every node reaches every other's gossip port", "allow TCP to the cluster.listen port between all nodes"}
	checkUDP     = check{"gossip over UDP", "datagrams pass between all nodes", "allow UDP to the cluster.listen port between all nodes"}
	checkKeys    = check{"cluster key", "all nodes use the same key", "give every node the same cluster.key_file; finish an interrupted `cardd key rotate` by repeating it"}
	checkRefused = check{"strangers", "no node of another cluster or protocol is calling", "correct that node's cluster.join, or follow the advice in the detail"}
	checkVersion = check{"versions", "all nodes run the same release", "finish the upgrade, one node at a time"}
	checkVoters  = check{"voters", "the number of voters is odd", "add a node: an even number of voters survives no more failures than one fewer"}
	checkTimer   = check{"kill timer", "every node can fence itself", "run cardd under an init (`docker run --init`) and allow the timer_create system call"}
)

// killTimerFault says why the kernel would not kill this process.
func killTimerFault() error {
	if os.Getpid() == 1 {
		return errors.New("cardd is process 1, which Linux shields from its own SIGKILL timer")
	}
	timer, err := newKillTimer()
	if err == nil {
		timer.delete()
	}
	return err
}

func (c *Cluster) inspect(ctx context.Context) *report {
	ctx, cancel := context.WithTimeout(ctx, c.timing.Call)
	defer cancel()
	r := &report{Faults: map[string][]string{}}
	var mu sync.Mutex
	note := func(k check, err error) {
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			r.Faults[k.name] = append(r.Faults[k.name], fmt.Sprintf("at %s: %v", c.config.Name, err))
		}
	}
	var probes sync.WaitGroup
	for _, m := range c.gossip.alive() {
		if m.Name == c.config.Name {
			continue
		}
		for k, address := range map[check]string{checkPeer: m.PeerAddress, checkTCP: m.Address} {
			probes.Go(func() {
				if stream, err := c.peers.DialStream(ctx, address); err != nil {
					note(k, fmt.Errorf("cannot reach %s: %w", m.Name, err))
				} else {
					stream.Close()
				}
			})
		}
		probes.Go(func() {
			if !c.gossip.net.echo(ctx, m.Address, rand.Text(), 3*c.timing.tick) {
				note(checkUDP, fmt.Errorf("no answer from %s (%s)", m.Name, m.Address))
			}
		})
	}
	probes.Wait()
	for _, refusal := range c.peers.Refusals() {
		k := checkRefused
		if errors.Is(refusal.Reason, peer.ErrWrongKey) {
			k = checkKeys
		}
		note(k, fmt.Errorf("refused %s: %w", refusal.Host, refusal.Reason))
	}
	note(checkNames, c.gossip.duplicateName())
	note(checkTimer, killTimerFault())

	c.keys.mu.Lock()
	defer c.keys.mu.Unlock()
	ring := c.keys.ring.Keys
	r.Key = fingerprint(ring[0])
	if len(ring) > 1 {
		note(checkKeys, errors.New("a rotation is unfinished"))
	} else if key, err := readKeyFile(c.config.KeyFile); err != nil || key != ring[0] {
		note(checkKeys, fmt.Errorf("%s does not hold the key in use", c.config.KeyFile))
	}
	return r
}

// Diagnose checks the cluster from every node that answers.
func (c *Cluster) Diagnose(ctx context.Context) []api.Finding {
	if c.alone() {
		return []api.Finding{{Check: "cluster", OK: true, Detail: "this node runs alone"}}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*c.timing.Call)
	defer cancel()
	members := c.Members()
	reports := make([]*report, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		if m.State == StateAlive {
			asking.Go(func() {
				// This node's own report says why another cannot be asked.
				reply, _ := c.ask(ctx, m.Name, request{Op: opInspect})
				reports[i] = reply.Report
			})
		}
	}
	asking.Wait()
	faults := gatherFaults(members, reports)
	if !c.Quorum() {
		faults[checkQuorum.name] = []string{c.whyNoLeader().Error()}
	}
	var findings []api.Finding
	for _, k := range []check{
		checkQuorum, checkMembers, checkNames, checkPeer, checkTCP, checkUDP,
		checkKeys, checkRefused, checkVersion, checkVoters, checkTimer,
	} {
		finding := api.Finding{Check: k.name, OK: true, Detail: k.fine}
		if details := faults[k.name]; len(details) > 0 {
			const shown = 5
			if len(details) > shown {
				details = append(details[:shown], fmt.Sprintf("and %d more", len(details)-shown))
			}
			finding = api.Finding{Check: k.name, Detail: strings.Join(details, "; "), Fix: k.fix}
		}
		findings = append(findings, finding)
	}
	return findings
}

func gatherFaults(members []Member, reports []*report) map[string][]string {
	faults, versions, keys := map[string][]string{}, map[string][]string{}, map[string][]string{}
	voters := 0
	for i, m := range members {
		if m.Voter {
			voters++
		}
		if m.State != StateAlive {
			faults[checkMembers.name] = append(faults[checkMembers.name], fmt.Sprintf("%s has %s", m.Name, m.State))
			continue
		}
		versions[m.Version] = append(versions[m.Version], m.Name)
		if r := reports[i]; r != nil {
			keys[r.Key] = append(keys[r.Key], m.Name)
			for name, details := range r.Faults {
				faults[name] = append(faults[name], details...)
			}
		}
	}
	for k, groups := range map[check]map[string][]string{checkVersion: versions, checkKeys: keys} {
		for _, value := range slices.Sorted(maps.Keys(groups)) {
			if len(groups) > 1 {
				faults[k.name] = append(faults[k.name], fmt.Sprintf("%s on %s", value, strings.Join(groups[value], ", ")))
			}
		}
	}
	if voters > 0 && voters%2 == 0 {
		faults[checkVoters.name] = []string{fmt.Sprintf("there are %d voters, an even number", voters)}
	}
	return faults
}

// Problem says why this node holds no lease, or is nil if it holds one.
func (c *Cluster) Problem() error {
	if c.LeaseHeld() {
		return nil
	}
	if err := c.replica.err(); err != nil {
		return err
	}
	if err := c.gossip.duplicateName(); err != nil {
		return err
	}
	if !c.Quorum() {
		return c.whyNoLeader()
	}
	if node := c.State().Nodes[c.config.Name]; node.Leased() && (node.Instance != c.store.instance || c.moved()) {
		return nodelease.ErrPredecessor
	}
	return ErrNoLease
}

func (c *Cluster) whyNoLeader() error {
	err := ErrNoQuorum
	if len(c.servers()) == 0 {
		if _, err = c.whyNotFound(); err == nil {
			err = errors.New("the cluster is forming")
		}
	}
	for _, refusal := range c.peers.Refusals() {
		err = fmt.Errorf("%w; peer %s: %w", err, refusal.Host, refusal.Reason)
	}
	return err
}
