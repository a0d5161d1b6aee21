package replication

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/held"
	"github.com/cardd/cardd/replication/internal/journal"
)

func (b *Bank) openJournals() (err error) {
	c := b.config
	files := held.Config{Path: c.JournalPath, Size: c.JournalSize, Log: c.Logger, Cluster: func() uint64 {
		if id := c.Cluster().ID; id != "" {
			return xxhash.Sum64String(id)
		}
		return 0
	}}
	if c.Dir != "" {
		files.Dir = filepath.Join(c.Dir, "journals")
	}
	if b.held, err = held.Open(files); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	b.journals = journal.NewKeeper(journal.Config{
		Store: c.Store, Hosts: holders{b}, Self: journal.Holder{Name: c.Node, Domain: c.Domain}, Durable: b.held.Durable(), Dir: c.Dir, Log: c.Logger,
	})
	return nil
}

// holders is the journals' way to nodes and volunteers.
type holders struct{ *Bank }

func (b holders) Alone() bool { return b.config.Cluster().Alone }
func (b holders) Older() bool { return b.config.Cluster().Older }

func (b holders) Clean(log uint64, v core.View, off, end int64) bool {
	return b.held.Clean(log, v, off, end)
}

func (b holders) Candidates() []journal.Holder {
	var candidates []journal.Holder
	for _, n := range *b.nodes.Load() {
		if n.Name != b.config.Node {
			candidates = append(candidates, journal.Holder{Name: n.Name, Domain: n.Domain})
		}
	}
	for _, v := range b.volunteers.Present() {
		if v.Sound() && v.Loss() < placement.ProvenLoss && v.Report().Limit > 0 {
			candidates = append(candidates, journal.Holder{Name: v.Name, Domain: v.Domain, Volunteer: true})
		}
	}
	return candidates
}

func (b holders) Call(ctx context.Context, h journal.Holder, request []byte) ([]byte, error) {
	switch {
	case h.Volunteer:
		if v := b.volunteers.Find(h.Name); v != nil {
			return v.Call(ctx, request)
		}
		return nil, errors.New("it is not connected")
	case h.Name == b.config.Node:
		return b.held.Serve(request, nil), nil
	}
	return b.config.Network.Call(ctx, h.Name, request, nil)
}

func (b holders) Accuse(h journal.Holder) {
	if v := b.volunteers.Find(h.Name); v != nil && h.Volunteer {
		v.Accuse()
	}
}
