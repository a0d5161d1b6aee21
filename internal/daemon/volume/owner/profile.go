package owner

import (
	"bytes"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
)

// startProfile plays the boot profile of a clone's base, or records one if there is
// none. A short one may be only a host's probe of a new disk, so a boot can replace it.
func (m *medium) startProfile() {
	if m.profiled == "" || !m.s.tuning.Load().prefetch {
		return
	}
	k := m.s.Volume.k
	if profile := k.Cluster.State().Blobs[catalog.ProfileKey(m.profiled)]; profile != nil && m.prefetcher.Play(profile) == nil && coversABoot(profile) {
		return
	}
	m.prefetcher.Record(func(profile []byte) { k.commit(bootProfile{m.profiled, bytes.Clone(profile)}) })
}

// bootProfile is the edit that stores one. Of clones that boot at once, the one that got furthest wins.
type bootProfile struct {
	layer   string
	profile []byte
}

func (b bootProfile) Apply(tx *catalog.Tx) error {
	key := catalog.ProfileKey(b.layer)
	if _, exists := tx.Layers[b.layer]; exists && len(b.profile) > len(tx.Blobs[key]) {
		tx.PutProfile(key, b.profile)
	}
	return nil
}

// coversABoot tells a profile of a boot from one of a look at the partition table.
func coversABoot(profile []byte) bool {
	const smallestBoot = 8 << 20
	ranges, err := coop.ProfileRanges(profile)
	if err != nil {
		return false
	}
	var total int64
	for _, length := range ranges {
		total += length
	}
	return total >= smallestBoot
}
