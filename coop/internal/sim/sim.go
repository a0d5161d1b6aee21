// Package sim plays a workload through the daemon's own store and policy
// code, and through ideal caches for comparison.
package sim

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
)

// MaxNodes is the largest cluster.
const MaxNodes = 1000

// Config is one cluster. A zero field means the daemon's default.
type Config struct {
	Nodes int `json:"nodes"`
	// Memory is that of each node, in bytes.
	Memory        int64  `json:"memory"`
	Policy        string `json:"policy"`
	Replacement   string `json:"replacement"`
	BlockSize     int    `json:"block_size"`
	Associativity int    `json:"associativity"`
	Consecutive   int    `json:"consecutive"`
}

// Result gives shares, from 0 to 1, of the blocks that were read.
type Result struct {
	Config
	Blocks int64 `json:"blocks"`
	// Where the cluster found them.
	Local float64 `json:"local"`
	Peer  float64 `json:"peer"`
	Disk  float64 `json:"disk"`
	// The misses of one fully associative cache as large as all nodes together.
	LRU     float64 `json:"lru"`
	S3FIFO  float64 `json:"s3fifo"`
	Optimum float64 `json:"optimum"`
}

// Complete fills in the defaults, and checks everything.
func (c Config) Complete() (Config, error) {
	c.Policy = cmp.Or(c.Policy, policy.Default)
	c.Replacement = cmp.Or(c.Replacement, store.DefaultReplacement)
	c.BlockSize = cmp.Or(c.BlockSize, store.DefaultBlockSize)
	c.Associativity = cmp.Or(c.Associativity, store.DefaultAssociativity)
	c.Consecutive = cmp.Or(c.Consecutive, store.DefaultConsecutive)
	if c.Nodes < 1 || c.Nodes > MaxNodes {
		return c, fmt.Errorf("%d nodes: use from 1 to %d", c.Nodes, MaxNodes)
	}
	if !slices.Contains(policy.Names(), c.Policy) {
		return c, fmt.Errorf("unknown policy %q: use %s", c.Policy, strings.Join(policy.Names(), ", "))
	}
	return c, store.Config{
		Memory: c.Memory, BlockSize: c.BlockSize, Associativity: c.Associativity, Consecutive: c.Consecutive, Replacement: c.Replacement,
	}.Check()
}

// Run plays the workload through one cluster. It is not safe for concurrent use.
func (w *Workload) Run(ctx context.Context, c Config) (Result, error) {
	c, err := c.Complete()
	if err != nil {
		return Result{}, err
	}
	cl, err := newCluster(w, c)
	if err != nil {
		return Result{}, err
	}
	defer cl.close()
	for i, r := range w.Requests {
		if i%1024 == 0 && ctx.Err() != nil {
			return Result{}, ctx.Err()
		}
		if i == w.WarmUp {
			cl.counts = counts{}
		}
		cl.now++ // a request to the millisecond, as some traces have no times
		cl.play(r)
	}
	n := cl.counts
	total := n.local + n.peer + n.disk
	share := func(blocks int64) float64 { return float64(blocks) / float64(max(total, 1)) }
	ideal, err := w.ideal(ctx, cl.Geometry, int64(c.Nodes)*(c.Memory/int64(c.BlockSize)))
	return Result{
		Config: c, Blocks: total, Local: share(n.local), Peer: share(n.peer), Disk: share(n.disk),
		LRU: share(ideal.lru), S3FIFO: share(ideal.s3fifo), Optimum: share(ideal.optimum),
	}, err
}
