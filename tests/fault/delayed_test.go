package fault

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// stage is three nodes and one volume, for faults that follow a script.
type stage struct {
	t       *testing.T
	network *network
	a, b, c *rig.Node
	history *history
}

// newStage builds cardd with the given flags. The volume starts at the node named owner.
func newStage(t *testing.T, policy, owner string, build ...string) *stage {
	c, network := housedCluster(t, 3)
	declare(c, rig.M{"name": "x", "backend": newImage(t, filepath.Join(c.Pool, "x.img")), "policy": policy})
	for _, n := range c.Nodes {
		n.Binary = rig.Binary(t, build...)
	}
	c.Start()
	s := &stage{t, network, c.Nodes[0], c.Nodes[1], c.Nodes[2], &history{volume: "x", initial: original}}
	s.move(owner)
	return s
}

func (s *stage) move(owner string) {
	testenv.Eventually(s.t, func() error {
		_, err := s.a.Try("volume", "move", "x", owner, "--pin")
		return err
	})
}

func (s *stage) path(n *rig.Node) *path { return newPath(s.t, n, s.history) }

func (s *stage) write(p *path, sector int) {
	testenv.Eventually(s.t, func() error { return p.write(sector, 1, false) })
}

func (s *stage) read(p *path, sector int) {
	testenv.Eventually(s.t, func() error {
		_, err := p.read(sector, 1)
		return err
	})
}

// delayWrite sends X=1 to node a, where stall makes it stick. The initiator
// gives up, without reaching a to say so. It sends X=1 through b, and then X=2.
// It reads X once a has been let go, and has dealt with the first write.
func (s *stage) delayWrite(stall func(send func())) {
	first, second := s.path(s.a), s.path(s.b)
	s.write(first, 0)

	stuck := &operation{verb: write, through: s.a.Name, count: 1, stored: newStamp()}
	data, answered := content(stuck.stored, 0, 1), make(chan error, 1)
	stall(func() {
		stuck.sent = now()
		task, err := first.session.Start(s.t.Context(), initiator.Request{CDB: []byte{0x2a, 8: 1, 9: 0}, Out: data})
		rig.Must(s.t, err)
		go func() {
			ctx, cancel := context.WithTimeout(s.t.Context(), 2*hangLimit)
			defer cancel()
			_, err := task.Wait(ctx)
			answered <- err
		}()
	})
	time.Sleep(stuck.sent + pathTimeout - now())
	stuck.ended, stuck.settled = now(), now()
	s.history.add(stuck)

	testenv.Eventually(s.t, func() error {
		return second.change(&operation{verb: write, count: 1, stored: stuck.stored}, func(ctx context.Context, session *initiator.Session) error {
			return session.Write(ctx, data, 0)
		})
	})
	s.write(second, 0)

	s.network.heal(s.a, s.b, s.c)
	s.network.awaitDelivery(s.a)
	s.a.Signal(syscall.SIGCONT)
	if err := <-answered; err != nil && !errors.Is(err, initiator.ErrClosed) {
		s.t.Fatalf("the first write: %v", err)
	}
	testenv.Eventually(s.t, func() error {
		if !s.a.Running() {
			s.a.Launch()
		}
		_, err := s.a.Get("/readyz")
		return err
	})
	for _, n := range []*rig.Node{s.a, s.b, s.c} {
		s.read(s.path(n), 0)
	}
}

// inSocket pauses node a before the write reaches it.
func (s *stage) inSocket(send func()) {
	freeze(s.t, s.a)
	send()
}

// onTheWire lets node a forward the write into a network that holds it back.
func (s *stage) onTheWire(send func()) {
	before := s.forwardedBytes()
	s.network.drop(s.a, s.c)
	send()
	testenv.Eventually(s.t, func() error {
		if sent := s.forwardedBytes() - before; sent < sectorSize {
			return fmt.Errorf("node a has forwarded %v bytes", sent)
		}
		return nil
	})
	freeze(s.t, s.a)
}

func (s *stage) forwardedBytes() float64 {
	return s.a.Metric(`cardd_cluster_sent_bytes_total{purpose="forwarding"}`)
}

func (s *stage) expectNoViolation() {
	for _, violation := range s.history.violations() {
		s.t.Error(violation)
	}
}

func TestDelayedWriteNeverLands(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, owner string
		stall       func(*stage, func())
	}{
		{"in the owner", "a", (*stage).inSocket},
		{"in a forwarder", "c", (*stage).inSocket},
		{"behind a forwarder", "c", (*stage).onTheWire},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t, "none", c.owner)
			s.delayWrite(func(send func()) { c.stall(s, send) })
			s.expectNoViolation()
		})
	}
}

// freeze returns once every thread of a node has stopped.
func freeze(t *testing.T, n *rig.Node) {
	n.Signal(syscall.SIGSTOP)
	testenv.Eventually(t, func() error {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", n.Pid()))
		for _, thread := range threads {
			if status, err := os.ReadFile(thread); err == nil && !bytes.Contains(status, []byte("T (stopped)")) {
				return fmt.Errorf("%s still runs", thread)
			}
		}
		return nil
	})
}
