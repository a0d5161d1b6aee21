// Package replication turns other machines' spare memory into reliable
// storage. A Bank on each node offers three things: a cache tier and named
// buffers, both erasure-coded across volunteers, and write-back journals.
// Volunteer is the other side, which lends the memory.
package replication

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/buffer"
	"github.com/cardd/cardd/replication/internal/held"
	"github.com/cardd/cardd/replication/internal/journal"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/shelf"
	"github.com/cardd/cardd/replication/internal/tier"
)

// repairBurst is at least the largest stripe.
const repairBurst = 2 << 20

// Errors that callers tell apart with errors.Is.
var (
	// ErrInvalid means a bad setting, key, name or level.
	ErrInvalid = records.ErrInvalid
	// ErrNotFound means no such buffer or token.
	ErrNotFound = records.ErrNotFound
	// ErrTooLarge means a buffer over Config.BufferLimit.
	ErrTooLarge = records.ErrTooLarge
	// ErrOverQuota means too many buffers or tokens, or too many bytes in all.
	ErrOverQuota = records.ErrOverQuota
	// ErrUnavailable means that the volunteers present do not suffice.
	ErrUnavailable = records.ErrUnavailable
	// ErrJournalLost means that acknowledged writes are on no holder in reach.
	ErrJournalLost = journal.ErrLost
)

// Network reaches the other nodes' Bank.Serve.
type Network interface {
	// Call appends the answer to reply. It never sends a request twice, and
	// touches neither buffer after it returns.
	Call(ctx context.Context, node string, request, reply []byte) ([]byte, error)
}

// Store is a small key-value store that all nodes share. It holds secrets.
type Store interface {
	// Get and Keys read this node's copy, which includes its finished updates.
	Get(key string) []byte
	Keys(prefix string) []string
	// Sync makes the copy include every update that has finished anywhere.
	Sync(ctx context.Context) error
	// Update atomically replaces a value; nil stands for none. Change may run
	// more than once, and may call Get and Keys.
	Update(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error
}

// Config sets up a Bank. Node, Network and Store are required.
type Config struct {
	// Domain is the node's failure domain; the default is its name.
	Node, Domain string
	// BlockSize is that of the cache tier: 4 KiB by default, at most 64 KiB.
	BlockSize int
	// Dir, if set, is a directory where the journals held here outlive the process.
	Dir string
	// JournalPath, if set, is a file or block device that has them in its place.
	// JournalSize is from 8 MiB to 16 TiB. The default is a device's size, or for
	// a file 1 GiB if that is under a quarter of the free space.
	JournalPath string
	JournalSize int64
	Network     Network
	Store       Store
	// Cluster, if set, describes the cluster as it is now, without waiting.
	Cluster func() Cluster
	// BufferQuota bounds all buffers together (default 1 GiB), and BufferLimit
	// each one (default 16 MiB).
	BufferQuota, BufferLimit int64
	// Repair is "paced" (the default), "immediate" or "access".
	Repair string
	// RepairBandwidth is in bytes per second; the default is 64 MiB.
	RepairBandwidth int64
	// Allocation is "balanced" (the default), "newest", "longest" or "reliable".
	Allocation string
	Logger     *zap.Logger
}

// Cluster is what journals need to know of it.
type Cluster struct {
	// ID keeps the bank from freeing journals that another cluster has left in its file.
	ID string
	// Alone says that it has no other node, alive or not, and Older that one may be of release f751552.
	Alone, Older bool
}

// Node is a full member of the cluster.
type Node struct {
	Name, Domain string
	// Address is where volunteers reach its ServeGuest.
	Address string
}

// Bank is one node's use of other machines' memory.
type Bank struct {
	config     Config
	order      placement.Order
	nodes      atomic.Pointer[[]Node]
	held       *held.Journals
	volunteers *roster.Roster
	tier       *tier.Tier
	buffers    *buffer.Buffers
	journals   *journal.Keeper

	ctx    context.Context
	cancel context.CancelFunc
	// mu keeps workers from being added once ctx has ended.
	mu      sync.Mutex
	workers sync.WaitGroup
}

// New starts a bank.
func New(c Config) (*Bank, error) {
	c.Domain, c.BlockSize, c.Logger = cmp.Or(c.Domain, c.Node), cmp.Or(c.BlockSize, 4096), cmp.Or(c.Logger, zap.NewNop())
	c.BufferQuota, c.BufferLimit = cmp.Or(c.BufferQuota, 1<<30), cmp.Or(c.BufferLimit, 16<<20)
	order, err := placement.ParseOrder(cmp.Or(c.Allocation, placement.Balanced.String()))
	repair, known := map[string]tier.Repair{"paced": tier.Paced, "immediate": tier.Immediate, "access": tier.OnAccess}[cmp.Or(c.Repair, "paced")]
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	case !known:
		return nil, fmt.Errorf("%w: repair %q is unknown: use paced, immediate or access", ErrInvalid, c.Repair)
	case c.Node == "" || c.Network == nil || c.Store == nil:
		return nil, fmt.Errorf("%w: a bank needs a node name, a network and a store", ErrInvalid)
	case c.BlockSize < 512 || c.BlockSize > 64<<10:
		return nil, fmt.Errorf("%w: the block size must be from 512 bytes to 64 KiB", ErrInvalid)
	case c.JournalSize != 0 && (c.JournalSize < held.MinSize || c.JournalSize > held.MaxSize):
		return nil, fmt.Errorf("%w: the journal's size must be from 8 MiB to 16 TiB", ErrInvalid)
	case min(c.BufferQuota, c.BufferLimit, c.RepairBandwidth) < 0 || c.BufferLimit > buffer.MaxLimit:
		return nil, fmt.Errorf("%w: the bank's limits cannot be negative, nor that of a buffer over 1 GiB", ErrInvalid)
	}

	if c.Cluster == nil {
		c.Cluster = func() Cluster { return Cluster{} }
	}

	b := &Bank{config: c, order: order}
	b.SetNodes(nil)
	b.volunteers = roster.New(c.Node, c.Store, b.addresses, c.Logger)
	bandwidth := rate.NewLimiter(rate.Limit(cmp.Or(c.RepairBandwidth, 64<<20)), repairBurst)
	b.buffers = buffer.New(buffer.Config{Store: c.Store, Volunteers: b.volunteers, Order: order, Limit: c.BufferLimit, Quota: c.BufferQuota})
	if repair != tier.Immediate {
		b.buffers.Bandwidth = bandwidth
	}
	b.tier, err = tier.New(tier.Config{BlockSize: c.BlockSize, Volunteers: b.volunteers, Order: order, Repair: repair, Bandwidth: bandwidth})
	if err != nil {
		return nil, err
	}
	if err := b.openJournals(); err != nil {
		return nil, err
	}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	b.startUpkeep()
	return b, nil
}

// Close disconnects the volunteers and syncs the journals held for others,
// or without a Dir drops them. Close or abandon this node's own journals first.
func (b *Bank) Close() error {
	b.mu.Lock()
	b.cancel()
	b.mu.Unlock()
	b.workers.Wait()
	b.held.Close()
	return nil
}

// SetNodes lists the nodes that are alive and take work, this one included.
func (b *Bank) SetNodes(nodes []Node) {
	nodes = slices.Clone(nodes)
	for i, n := range nodes {
		nodes[i].Domain = cmp.Or(n.Domain, n.Name)
	}
	b.nodes.Store(&nodes)
}

func (b *Bank) addresses() link.Nodes {
	addresses := link.Nodes{}
	for _, n := range *b.nodes.Load() {
		addresses[n.Name] = n.Address
	}
	return addresses
}

// Serve answers another node's Network.Call.
func (b *Bank) Serve(_ context.Context, _ string, request, reply []byte) ([]byte, error) {
	return b.held.Serve(request, reply), nil
}

// TryServe is Serve for the requests that take next to no time, which a
// write to a file cannot promise.
func (b *Bank) TryServe(_ string, request, reply []byte) ([]byte, bool) {
	if r, err := shelf.Decode(request); err != nil || b.held.Durable() || r.Op != shelf.Append && r.Op != shelf.Log || len(r.Data) > 64<<10 {
		return reply, false
	}
	return b.held.Serve(request, reply), true
}

// ServeGuest takes over a volunteer's connection, whose preface has been read.
func (b *Bank) ServeGuest(conn net.Conn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() != nil {
		_ = conn.Close()
		return
	}
	b.workers.Go(func() { b.volunteers.Serve(b.ctx, conn) })
}
