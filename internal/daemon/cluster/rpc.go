package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Calls to peer.ServiceCluster are a request and a response in JSON. The peer
// protocol's version covers them.
type op string

const (
	// Any node answers these.
	opRaftTerm op = "term"
	opPromise  op = "promise"
	opInspect  op = "inspect"
	opKey      op = "key"
	// The leader answers these.
	opPropose op = "propose"
	opSync    op = "sync"
	opWatch   op = "watch"
	opRenew   op = "renew"
	opRemove  op = "remove"
	opRotate  op = "rotate"
)

type request struct {
	Op       op     `json:"op"`
	Instance string `json:"instance"`
	// Revision is the caller's, so that the leader can send what it lacks.
	Revision uint64  `json:"revision,omitempty"`
	Change   []byte  `json:"change,omitempty"`
	Epoch    uint64  `json:"epoch,omitempty"`
	Node     string  `json:"node,omitempty"`
	RaftTerm uint64  `json:"term,omitempty"`
	Step     keyStep `json:"step,omitempty"`
	Key      string  `json:"key,omitempty"`
}

type response struct {
	Instance string `json:"instance"`
	// Format is the newest that the node reads; 0 stands for 1.
	Format int `json:"format,omitempty"`
	// Unfit says that the node should not be counted on to elect a leader.
	Unfit     bool     `json:"unfit,omitempty"`
	Revision  uint64   `json:"revision,omitempty"`
	Changes   [][]byte `json:"changes,omitempty"`
	Committed bool     `json:"committed,omitempty"`
	// Lease is the time granted. Zero ends the lease.
	Lease    time.Duration `json:"lease,omitempty"`
	RaftTerm uint64        `json:"term,omitempty"`
	// Bereft says that the node's leader seems dead, and LastIndex how long its Raft log is.
	Bereft    bool    `json:"bereft,omitempty"`
	LastIndex uint64  `json:"last_index,omitempty"`
	Report    *report `json:"report,omitempty"`
}

var errNotLeader = fmt.Errorf("%w (%w)", fault.ErrNotLeader, peer.ErrNotSent)

func (c *Cluster) ask(ctx context.Context, node string, r request) (reply response, err error) {
	r.Instance = c.store.instance
	data, err := json.Marshal(r)
	if err != nil {
		return reply, err
	}
	data, err = c.peers.Channel(peer.ServiceCluster).Call(ctx, node, data, nil)
	c.refusals.note(node, err)
	if errors.Is(err, fault.ErrNotLeader) {
		err = errNotLeader
	} else if err == nil {
		err = json.Unmarshal(data, &reply)
	}
	return reply, err
}

// askLeader makes one attempt, which ends early if the leader changes, and
// applies the changes that come back.
func (c *Cluster) askLeader(ctx context.Context, r request) (response, error) {
	leader := c.leader.Load()
	if leader.name == "" {
		return response{}, errNotLeader
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(leader.ctx, cancel)()
	r.Revision = c.State().Revision
	reply, err := c.ask(ctx, leader.name, r)
	for _, change := range reply.Changes {
		c.replica.apply(change)
	}
	return reply, err
}

func (c *Cluster) serve(ctx context.Context, from string, data, _ []byte) ([]byte, error) {
	if c.withdrawn.Load() {
		return nil, errWithdrawn
	}
	var r request
	if err := json.Unmarshal(data, &r); err != nil {
		return nil, err
	}
	var reply response
	var err error
	switch r.Op {
	case opRaftTerm:
		reply.RaftTerm, reply.Unfit = c.raft.CurrentTerm(), c.unfit()
		reply.Bereft, reply.LastIndex = c.bereft(), c.raft.LastIndex()
	case opPromise:
		err = c.promise(from)
	case opInspect:
		reply.Report = c.inspect(ctx)
	case opKey:
		err = c.keyStep(r)
	default:
		reply, err = c.serveAsLeader(ctx, from, r)
	}
	if err != nil {
		return nil, err
	}
	reply.Instance, reply.Format = c.store.instance, catalog.NewestFormat
	return json.Marshal(reply)
}
