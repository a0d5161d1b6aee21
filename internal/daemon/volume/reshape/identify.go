package reshape

import (
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

// maxIdentifying is how many open volumes get their identities at once. One at a
// time, each would wait out the pause between two changes of the catalog.
const maxIdentifying = 64

// Identify gives an identity to the layers of open volumes that have none, as after an upgrade.
func (r *Reshaper) Identify() error {
	volumes := r.k.Refresh()
	var work errgroup.Group
	work.SetLimit(maxIdentifying)
	for _, v := range volumes.ByName {
		if !v.ReadOnly && v.Stack() != nil && !volumes.State.Layers[v.Record().Top].Stamp.Taken {
			work.Go(func() error { return v.TryHold((*owner.Hold).Identify) }) // if it is busy, the next call tries again
		}
	}
	return work.Wait()
}
