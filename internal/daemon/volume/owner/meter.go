package owner

import (
	"sync"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Traffic counts this node's part of a volume's I/O. It lasts through moves and
// new names, until the volume is deleted or the process ends.
type Traffic struct {
	meter.Meter

	mu     sync.Mutex
	window meter.Window
}

// trafficOf finds that of a volume, which may have had another name.
func (k *Keeper) trafficOf(id [16]byte) *Traffic {
	if renamed := k.Known().ByID[id]; renamed != nil {
		return renamed.Traffic
	}
	return &Traffic{window: meter.NewWindow(clock.Now())}
}

// Figures is nil if this node has seen nothing of the volume.
func (t *Traffic) Figures() *meter.Figures {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := clock.Now()
	return t.window.Figures(now, t.Read(now))
}

func (t *Traffic) sample() {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := clock.Now()
	t.window.Sample(now, t.Read(now))
}

func (k *Keeper) sampleTraffic() {
	for wake.Pause(k.life, nil, meter.SampleInterval) {
		for _, v := range k.Known().ByName {
			v.Traffic.sample()
		}
	}
}
