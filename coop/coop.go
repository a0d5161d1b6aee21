// Package coop is a cooperative cache: a Disk that wraps a Disk, and keeps its
// blocks in the RAM and on the SSDs of a whole cluster.
//
// A node has one Cache. Each layer, which is one backing object, is wrapped by
// Sealed if it never changes, or by Open on the one node that writes it.
package coop

import (
	"context"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/engine"
)

type (
	// Config sizes a Cache and connects it to its peers. A zero field means the default.
	Config = engine.Config
	// Options are the settings of one layer.
	Options = engine.Options
	// Network carries a request to another node's Serve and returns its reply.
	Network = engine.Network
	// Spill is a tier beyond the cluster's own memory.
	Spill = engine.Spill
	// SizedSpill is a Spill that a scan of a quick disk should fill too.
	SizedSpill = engine.SizedSpill
	// Key names one block of one layer.
	Key = engine.Key
	// Stats are a node's counters since it started, and its present state.
	Stats = engine.Stats
	// Copy holds sectors in RAM that its user keeps coherent.
	Copy = engine.Copy
)

// Cache is one node's part of the cooperative cache. It is safe for concurrent use.
type Cache struct {
	engine   *engine.Cache
	prefetch prefetchers
}

// New reserves the cache's memory and opens its disk tier.
func New(config Config) (*Cache, error) {
	e, err := engine.New(config)
	if err != nil {
		return nil, err
	}
	return &Cache{engine: e}, nil
}

// Close frees the memory and closes the disk tier. A Disk that is used
// afterwards passes everything through.
func (c *Cache) Close() error { return c.engine.Close() }

// Sealed wraps a layer that never changes. Any number of handles, on any
// nodes, may share one. A replaced image needs a new layer ID.
func (c *Cache) Sealed(layer [16]byte, d backend.Disk, o Options) *Disk {
	return &Disk{engine: c.engine.Sealed(layer, d, o)}
}

// Open wraps a layer that only this handle writes, for a term above zero that
// no earlier owner had. With the Handover of the term just before, the cached
// copies stay in use; with nil, or any other, the layer starts cold.
func (c *Cache) Open(layer [16]byte, term uint64, d backend.Disk, o Options, handover []byte) *Disk {
	return &Disk{engine: c.engine.Open(layer, term, d, o, handover)}
}

// NewCopy returns an empty Copy that shares the cache's RAM.
func (c *Cache) NewCopy() *Copy { return c.engine.NewCopy() }

// Drop removes a layer from this node's RAM and disk tier.
func (c *Cache) Drop(layer [16]byte) { c.engine.Drop(layer) }

// DropAll empties this node's RAM and disk tier.
func (c *Cache) DropAll() { c.engine.DropAll() }

// Serve answers a peer's request by appending to reply. It may wait for a disk.
func (c *Cache) Serve(ctx context.Context, from string, request, reply []byte) ([]byte, error) {
	return c.engine.Serve(ctx, from, request, reply)
}

// TryServe is Serve for the requests that need no waiting. It reports false for the others.
func (c *Cache) TryServe(from string, request, reply []byte) ([]byte, bool) {
	return c.engine.TryServe(from, request, reply)
}

// Advert is a short text that says what this node offers. It changes seldom.
func (c *Cache) Advert() string { return c.engine.Advert() }

// ReadAdvert returns the role ("provider" or "consumer") and the size of the
// RAM tier in another node's Advert, or zero values if it is malformed.
func ReadAdvert(advert string) (role string, memory int64) { return engine.ReadAdvert(advert) }

// SetPeers gives the adverts of all live nodes by name, this one included.
func (c *Cache) SetPeers(adverts map[string]string) { c.engine.SetPeers(adverts) }

// SetDraining stops or resumes holding blocks for others. When it stops, it
// hands the blocks over and gives their memory back before it returns.
func (c *Cache) SetDraining(ctx context.Context, draining bool) error {
	return c.engine.SetDraining(ctx, draining)
}

// Faults lists what is wrong with the cache disk. It does no I/O.
func (c *Cache) Faults() []error { return c.engine.Faults() }

// Stats returns the present figures.
func (c *Cache) Stats() Stats { return c.engine.Stats() }
