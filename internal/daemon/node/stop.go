package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/parcel"
)

const (
	// stopStep bounds each step of a clean stop that waits for others.
	stopStep = 10 * time.Second
	// sessionGrace is short, since initiators send again what goes unanswered.
	sessionGrace = 3 * time.Second
)

// Stop hands the node's volumes to others, leaves its sessions to the next
// process, and closes everything. Initiators are served until all that is slow is done.
func (n *Node) Stop() error {
	n.stopping.Store(true)
	keeps := n.volumes.PrepareStop()
	if !keeps {
		n.releaseJournals()
		n.cluster.AwaitDemotion(context.Background(), n.config.Node)
		n.cluster.StepBack()
	}
	n.step("keep every session for the next process", sessionGrace, func(ctx context.Context) error {
		sessions, err := n.server.Suspend(ctx)
		return errors.Join(err, parcel.Leave(sessions, n.config.DataDir))
	})
	err := n.volumes.Stop()
	if keeps {
		n.releaseJournals()
	}
	n.end()
	n.tasks.Wait()
	return errors.Join(err, n.dismantle())
}

func (n *Node) releaseJournals() {
	patience := stopStep
	if !n.cluster.Quorum() {
		patience = 0 // journals cannot move, and stay in the file
	}
	n.step("move other nodes' journals away", patience, n.bank.Leave)
}

func (n *Node) step(what string, patience time.Duration, run func(context.Context) error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := run(ctx); err != nil {
		n.log.Warn("stopping, though it failed to "+what, zap.Error(err))
	}
}

// resumeSessions takes over what the last process's Stop left. An initiator whose session is lost logs in again.
func (n *Node) resumeSessions() {
	sessions, err := parcel.Collect(n.config.DataDir)
	for _, session := range sessions {
		err = cmp.Or(err, n.server.Resume(session))
	}
	if err != nil {
		n.log.Warn("cannot resume every session of the last process", zap.Error(err))
	}
}
