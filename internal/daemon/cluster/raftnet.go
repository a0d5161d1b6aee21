package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	raftPart       = 256 << 10
	maxRaftMessage = 1 << 30
)

// raftEnvelope is a call to peer.ServiceRaft, in MessagePack. A message larger
// than raftPart travels in several, and the reply comes with the last.
type raftEnvelope struct {
	Group string
	// To is the instance that is meant, so a node that lost its data cannot
	// answer for its former self.
	To       string
	Transfer uint64
	Offset   int
	Total    int
	Part     []byte
}

// raftMessage has one request set.
type raftMessage struct {
	Append     *raft.AppendEntriesRequest   `codec:",omitempty"`
	Vote       *raft.RequestVoteRequest     `codec:",omitempty"`
	PreVote    *raft.RequestPreVoteRequest  `codec:",omitempty"`
	TimeoutNow *raft.TimeoutNowRequest      `codec:",omitempty"`
	Install    *raft.InstallSnapshotRequest `codec:",omitempty"`
	Snapshot   []byte                       `codec:",omitempty"`
}

var msgpack = &codec.MsgpackHandle{WriteExt: true}

func pack(value any) (data []byte, err error) {
	err = codec.NewEncoderBytes(&data, msgpack).Encode(value)
	return data, err
}

func unpack(data []byte, value any) error { return codec.NewDecoderBytes(data, msgpack).Decode(value) }

// progress is what a leader last learned of a follower.
type progress struct {
	heard   time.Duration
	matched uint64
}

// raftNet carries Raft over the peer transport. A server's Raft address is its
// node name, so network addresses can change without Raft knowing.
type raftNet struct {
	cluster *Cluster
	ctx     context.Context
	rpcs    chan raft.RPC
	// ready is closed once cluster.raft is set, which is after Raft has started.
	ready chan struct{}
	heard atomic.Pointer[heardLeader]

	mu        sync.Mutex
	heartbeat func(raft.RPC)
	followers map[raft.ServerID]progress
	// Only a leader sends large messages, so one is assembled at a time.
	transfer uint64
	partial  []byte
}

func (n *raftNet) Consumer() <-chan raft.RPC { return n.rpcs }

func (n *raftNet) LocalAddr() raft.ServerAddress { return raft.ServerAddress(n.cluster.config.Name) }

func (n *raftNet) EncodePeer(_ raft.ServerID, name raft.ServerAddress) []byte { return []byte(name) }

func (n *raftNet) DecodePeer(name []byte) raft.ServerAddress { return raft.ServerAddress(name) }

func (n *raftNet) SetHeartbeatHandler(handle func(raft.RPC)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.heartbeat = handle
}

func (n *raftNet) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

// AppendEntries retries for as long as the follower is wanted. After failures
// Raft itself would wait up to ten seconds, and a voter that came back would be
// of no use for that long.
func (n *raftNet) AppendEntries(id raft.ServerID, node raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	c := n.cluster
	<-n.ready
	for {
		err := n.call(id, node, raftMessage{Append: request}, reply)
		if err == nil {
			break
		}
		if !wake.Pause(n.ctx, nil, c.timing.tick) || !c.leads(request.Term) || c.server(id).ID == "" {
			return err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.followers != nil {
		follower := progress{heard: clock.Now(), matched: n.followers[id].matched}
		if reply.Success {
			follower.matched = max(follower.matched, request.PrevLogEntry+uint64(len(request.Entries)))
		}
		n.followers[id] = follower
	}
	return nil
}

func (n *raftNet) progress(id raft.ServerID) progress {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.followers[id]
}

func (n *raftNet) resetProgress() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.followers = map[raft.ServerID]progress{}
}

func (n *raftNet) RequestVote(id raft.ServerID, node raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	return n.call(id, node, raftMessage{Vote: request}, reply)
}

func (n *raftNet) RequestPreVote(id raft.ServerID, node raft.ServerAddress, request *raft.RequestPreVoteRequest, reply *raft.RequestPreVoteResponse) error {
	return n.call(id, node, raftMessage{PreVote: request}, reply)
}

func (n *raftNet) TimeoutNow(id raft.ServerID, node raft.ServerAddress, request *raft.TimeoutNowRequest, reply *raft.TimeoutNowResponse) error {
	return n.call(id, node, raftMessage{TimeoutNow: request}, reply)
}

func (n *raftNet) InstallSnapshot(id raft.ServerID, node raft.ServerAddress, request *raft.InstallSnapshotRequest, reply *raft.InstallSnapshotResponse, source io.Reader) error {
	data, err := io.ReadAll(source)
	if err != nil {
		return err
	}
	return n.call(id, node, raftMessage{Install: request, Snapshot: data}, reply)
}

func (n *raftNet) call(id raft.ServerID, node raft.ServerAddress, message raftMessage, reply any) error {
	c := n.cluster
	if c.disk.yielding.Load() || c.withdrawn.Load() {
		return errors.New("this node does not seek to lead")
	}
	body, err := pack(message)
	if err != nil {
		return err
	}
	// The transport notices a dead peer sooner; this bounds one with a hung disk.
	ctx, cancel := context.WithTimeout(n.ctx, time.Duration(1+len(body)/raftPart)*10*c.timing.Call)
	defer cancel()
	envelope := raftEnvelope{Group: c.store.self().Group, To: string(id), Transfer: rand.Uint64(), Total: len(body)}
	var answer []byte
	for ; envelope.Offset < len(body); envelope.Offset += raftPart {
		envelope.Part = body[envelope.Offset:min(envelope.Offset+raftPart, len(body))]
		data, err := pack(envelope)
		if err != nil {
			return err
		}
		answer, err = c.peers.Channel(peer.ServiceRaft).Call(ctx, string(node), data, nil)
		if c.refusals.note(string(node), err); err != nil {
			return err
		}
	}
	return unpack(answer, reply)
}

// assemble returns the whole message once its last part is in.
func (n *raftNet) assemble(e raftEnvelope) ([]byte, error) {
	if len(e.Part) == e.Total {
		return e.Part, nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if e.Offset == 0 {
		n.transfer, n.partial = e.Transfer, nil
	}
	if e.Transfer != n.transfer || e.Offset != len(n.partial) || e.Total > maxRaftMessage {
		return nil, errors.New("the Raft message is too large, or a part is out of order")
	}
	if n.partial = append(n.partial, e.Part...); len(n.partial) < e.Total {
		return nil, nil
	}
	whole := n.partial
	n.partial = nil
	return whole, nil
}

func (n *raftNet) serve(ctx context.Context, from string, request, _ []byte) ([]byte, error) {
	c := n.cluster
	if c.withdrawn.Load() {
		return nil, errWithdrawn
	}
	var envelope raftEnvelope
	// Raft keeps what is decoded, and request is only lent.
	if err := unpack(bytes.Clone(request), &envelope); err != nil {
		return nil, err
	}
	if envelope.To != c.store.instance {
		return nil, fmt.Errorf("node %s has a new data directory", c.config.Name)
	}
	if err := c.adopt(envelope.Group); err != nil {
		return nil, err
	}
	body, err := n.assemble(envelope)
	if body == nil {
		return nil, err
	}
	var message raftMessage
	if err := unpack(body, &message); err != nil {
		return nil, err
	}
	if a := message.Append; a != nil {
		if last := n.heard.Load(); last == nil || a.Term >= last.raftTerm {
			n.heard.Store(&heardLeader{from, a.Term, clock.Now()})
		}
	}
	return n.deliver(ctx, message)
}

func (n *raftNet) deliver(ctx context.Context, m raftMessage) ([]byte, error) {
	answers := make(chan raft.RPCResponse, 1)
	rpc := raft.RPC{RespChan: answers}
	switch {
	case m.Append != nil:
		rpc.Command = m.Append
	case m.Vote != nil:
		rpc.Command = m.Vote
	case m.PreVote != nil:
		rpc.Command = m.PreVote
	case m.TimeoutNow != nil:
		rpc.Command = m.TimeoutNow
	case m.Install != nil:
		rpc.Command, rpc.Reader = m.Install, bytes.NewReader(m.Snapshot)
	default:
		return nil, errors.New("empty Raft message")
	}
	queue := n.rpcs
	if n.isRoutineHeartbeat(m.Append) {
		n.mu.Lock()
		handle := n.heartbeat
		n.mu.Unlock()
		handle(rpc)
		queue = nil
	}
	for {
		select {
		case queue <- rpc:
			queue = nil
		case answer := <-answers:
			if answer.Error != nil {
				return nil, answer.Error
			}
			return pack(answer.Response)
		case <-time.After(n.cluster.timing.election):
			// The sender tries again, which tells this node that it still leads.
			if err := n.cluster.stuck(); err != nil {
				return nil, err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// isRoutineHeartbeat picks the messages that may overtake a slow disk: those
// that change neither the log, the Raft term nor the role.
func (n *raftNet) isRoutineHeartbeat(a *raft.AppendEntriesRequest) bool {
	r := n.cluster.raft
	return a != nil && a.PrevLogEntry == 0 && len(a.Entries) == 0 && a.LeaderCommitIndex == 0 &&
		a.Term == r.CurrentTerm() && r.State() == raft.Follower
}
