package owner

import "github.com/cardd/cardd/internal/core/catalog"

// host is the ownership.Host of a volume.
type host struct{ v *Volume }

func (h host) Catalog() *catalog.State            { return h.v.k.Cluster.State() }
func (h host) Quorum() bool                       { return h.v.k.Cluster.Quorum() }
func (h host) Stopping() bool                     { return h.v.k.stopping.Load() }
func (h host) Attached() bool                     { return (*h.v.k.attached.Load())[h.v.Name] }
func (h host) Reshaping() bool                    { return len(h.v.reshaper) > 0 }
func (h host) Stuck(layer string) bool            { return h.v.k.Layers.Stuck(layer) != nil }
func (h host) Exposed(chain []catalog.Layer) bool { return h.v.k.Layers.Exposed(chain) }
func (h host) LocalCommands() uint64              { return h.v.opened.Local.Load() }

func (h host) Lease() (epoch uint64, held bool) {
	epoch, _ = h.v.k.Cluster.Lease()
	return epoch, h.v.k.Cluster.LeaseHeld()
}

func (h host) Trouble() (lost bool, why error) {
	chain := h.v.opened.Chain
	if journal := h.v.opened.journal; journal != nil {
		if why = journal.Lost(); why != nil {
			return true, why
		}
	}
	lost = chain.Lost()        // first, so that a chain that is lost comes with its reason
	if !lost && h.Stopping() { // it can close in order without the backup store
		return false, chain.PoolTrouble()
	}
	return lost, chain.Trouble()
}

func (h host) Behind(state *catalog.State, record *catalog.Volume) bool {
	s := h.v.opened
	return *s.tuning.Load() != h.v.tuningOf(state, record) || record.Size > s.Chain.Size() || s.endedSenders(state) != nil
}
