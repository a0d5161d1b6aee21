package cluster

import (
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/daemon/api"
)

// Config describes one node.
type Config struct {
	Name, DataDir, Domain, Version string
	// Portal is the iSCSI address to record in the catalog.
	Portal string
	// Listen is the gossip address. If it is empty the node runs alone.
	Listen, PeerListen string
	// Advertise is HOST or HOST:PORT, where other nodes reach Listen.
	Advertise string
	Join      []string
	// Expect is how many nodes must meet to form a new cluster. Zero means
	// this node and all those in Join.
	Expect  int
	KeyFile string
	Logger  *zap.Logger
	// Tick scales every timeout, for tests. All nodes need the same value; the
	// default is 100 ms.
	Tick time.Duration
	// logLimit replaces maxLogBytes, for tests.
	logLimit int64
}

// ConfigError is a failure that the setting named by Key has to fix.
type ConfigError struct {
	Key string
	Err error
}

func (e *ConfigError) Error() string { return e.Key + ": " + e.Err.Error() }

// Unwrap makes the error match api.ErrInvalid.
func (e *ConfigError) Unwrap() []error { return []error{e.Err, api.ErrInvalid} }

type timing struct {
	nodelease.Timing
	tick time.Duration
	// election is the silence after which voters replace a leader.
	election time.Duration
	// settle is how long a new node listens for an existing cluster.
	settle time.Duration
	// promise is how long a new node stays bound to one founder.
	promise time.Duration
	// replace is how long a voter may be away before a follower takes its vote.
	replace time.Duration
	// probe is the pause between checks of the data directory.
	probe time.Duration
	// upgrade is how long a node may hold back a new format before that is a fault.
	upgrade time.Duration
}

func newTiming(tick time.Duration) timing {
	if tick <= 0 {
		tick = nodelease.DefaultTick
	}
	return timing{
		Timing: nodelease.NewTiming(tick), tick: tick, election: 10 * tick,
		settle: 15 * tick, promise: 40 * tick, replace: 50 * tick, probe: max(50*tick, time.Second), upgrade: 18000 * tick,
	}
}
