// Package peer carries calls between the nodes of a cluster, encrypted after a
// mutual TLS handshake with the cluster key. Calls are pipelined, and batched under load.
package peer

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// Service names a kind of call. Each has its own connection to each peer.
type Service byte

// The values are part of the wire protocol.
const (
	ServiceCluster Service = iota + 1
	ServiceCache
	ServiceVolume
	ServiceBank
	ServiceLayer
	ServiceManage
	ServiceRaft
	ServiceGossip // streams, not calls
	ServiceEvents
	serviceLimit
)

const (
	// MaxMessage is the largest request or reply.
	MaxMessage = 8 << 20
	// One connection's window: further callers wait.
	maxCalls     = 1024
	maxCallBytes = 32 << 20

	maxRefusals     = 64
	refusalLogEvery = 30 * time.Second
)

// ErrNotSent marks a failed call whose handler surely did not run.
var ErrNotSent = errors.New("not sent")

var errClosed = errors.New("the peer transport is closed")

// Handler answers a call on a goroutine of its own, by appending to reply,
// which is empty. Neither buffer may be used after it returns. Its context ends
// when the caller gives up or the connection dies. The caller gets its error as
// a *fault.Remote.
type Handler func(ctx context.Context, from string, request, reply []byte) ([]byte, error)

// Quick is tried before a Handler, on the connection's reader. It must not
// block; false passes the call on.
type Quick func(from string, request, reply []byte) ([]byte, bool)

// Config describes this end.
type Config struct {
	Name string
	// Keys may be empty for a transport that only calls itself.
	Keys   []Key
	Logger *zap.Logger
	// Tick is the interval of liveness checks. The default is a second.
	Tick time.Duration
	// Instance names the data directory. Doubtful says that it may be a copy.
	Instance string
	Doubtful bool
	// OnDouble, if set, hears of every meeting with a Double.
	OnDouble func(Double)
}

// Double is another process with this node's name or instance.
type Double struct {
	Host, Name string
	// Clustered says that it belongs to a cluster, and Copy that it has this instance.
	Clustered, Copy bool
	// Prevails is true on just one side: the copy is the doubtful one, or else the later to start.
	Prevails bool
}

type handlers struct {
	full  Handler
	quick Quick
}

type traffic struct{ sent, received, calls, failures atomic.Uint64 }

type service struct {
	handlers atomic.Pointer[handlers]
	traffic  traffic
	// replySize is the size of the last reply, and the guess for the next.
	replySize atomic.Int64
	guessed   atomic.Int64 // bytes of reply buffers that running calls hold
}

// Refusal is a recent failure to agree with a host on key, cluster or version.
type Refusal struct {
	Host   string
	Reason error
	At     time.Time
}

// Transport is one node's end of all its peer connections.
type Transport struct {
	name, process string
	instance      string
	doubtful      bool
	started       int64
	onDouble      func(Double)
	log           *zap.Logger
	ctx           context.Context
	cancel        context.CancelFunc
	workers       sync.WaitGroup
	services      [serviceLimit]service
	lobby         lobby
	bells         bells
	onlyTLS       bool // lets tests stand in for the first release

	keys       atomic.Pointer[keyring]
	cluster    atomic.Pointer[string]
	metCluster atomic.Bool
	required   atomic.Int32
	peers      atomic.Pointer[map[string]*remote]
	volunteers atomic.Pointer[func(net.Conn)]
	streams    atomic.Pointer[func(net.Conn)]

	mu       sync.Mutex
	watched  map[watchedLink]struct{}
	refusals map[string]Refusal
}

type watchedLink interface{ tick(*keyring) }

// New returns a transport that knows no peers and listens nowhere.
func New(config Config) (*Transport, error) {
	t := &Transport{
		name: config.Name, process: rand.Text(), log: config.Logger,
		instance: config.Instance, doubtful: config.Doubtful, started: time.Now().UnixNano(), onDouble: config.OnDouble,
		watched: map[watchedLink]struct{}{}, refusals: map[string]Refusal{},
	}
	if t.log == nil {
		t.log = zap.NewNop()
	}
	if config.Tick == 0 {
		config.Tick = time.Second
	}
	if err := t.SetKeys(config.Keys); err != nil {
		return nil, err
	}
	t.SetCluster("")
	t.Require(oldestVersion)
	t.peers.Store(&map[string]*remote{})
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.workers.Go(func() { t.watchdog(config.Tick) })
	return t, nil
}

// Close ends all connections and waits for the handlers to return.
func (t *Transport) Close() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.workers.Wait()
	t.bells.close()
}

// spawn runs work in the background, unless the transport is closed.
func (t *Transport) spawn(work func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.workers.Go(work)
	return true
}

// Handle registers a service. q may be nil.
func (t *Transport) Handle(s Service, h Handler, q Quick) {
	t.services[s].handlers.Store(&handlers{h, q})
}

// HandleVolunteers gives serve each connection that opens with preface.Volunteer. It
// runs on the connection's own goroutine, and must close the connection.
func (t *Transport) HandleVolunteers(serve func(net.Conn)) { t.volunteers.Store(&serve) }

// HandleStreams gives serve the far end of each DialStream, to close.
func (t *Transport) HandleStreams(serve func(net.Conn)) { t.streams.Store(&serve) }

// SetCluster makes the transport refuse nodes of any other cluster.
func (t *Transport) SetCluster(id string) { t.cluster.Store(&id) }

// Require makes the transport refuse nodes that speak only older protocol versions.
func (t *Transport) Require(version int32) { t.required.Store(version) }

// MetCluster reports whether any peer so far belonged to a cluster.
func (t *Transport) MetCluster() bool { return t.metCluster.Load() }

// SetPeers replaces the addresses of the nodes that can be called.
func (t *Transport) SetPeers(addresses map[string]string) {
	t.mu.Lock()
	old := *t.peers.Load()
	peers := make(map[string]*remote, len(addresses))
	for name, address := range addresses {
		if peers[name] = old[name]; peers[name] == nil || peers[name].address != address {
			peers[name] = &remote{name: name, address: address}
		}
	}
	t.peers.Store(&peers)
	t.mu.Unlock()
}

func (t *Transport) watch(l watchedLink) (stop func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watched[l] = struct{}{}
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.watched, l)
	}
}

func (t *Transport) watchdog(interval time.Duration) {
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-time.After(interval):
		}
		t.mu.Lock()
		links := slices.Collect(maps.Keys(t.watched))
		t.mu.Unlock()
		for _, l := range links {
			l.tick(t.keys.Load())
		}
	}
}

func (t *Transport) noteRefusal(host string, reason error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.refusals, func(_ string, r Refusal) bool { return time.Since(r.At) > refusalLogEvery })
	key := host + reason.Error()
	if _, logged := t.refusals[key]; logged || len(t.refusals) >= maxRefusals {
		return
	}
	t.refusals[key] = Refusal{Host: host, Reason: reason, At: time.Now()}
	t.log.Error("peer refused: "+reason.Error(), zap.String("peer", host))
}

// Refusals lists those of the last minute.
func (t *Transport) Refusals() []Refusal {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(t.refusals)), func(r Refusal) bool {
		return time.Since(r.At) > 2*refusalLogEvery
	})
}

// Stats counts one service's bytes on the wire, and its calls to other nodes.
type Stats struct{ Sent, Received, Calls, Failures uint64 }

// Stats returns the counts since the transport was made.
func (t *Transport) Stats(s Service) Stats {
	c := &t.services[s].traffic
	return Stats{c.sent.Load(), c.received.Load(), c.calls.Load(), c.failures.Load()}
}
