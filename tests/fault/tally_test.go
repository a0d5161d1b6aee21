package fault

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
)

const (
	peerReads     = "KiB read from peers"
	snapshotsMade = "snapshots made, read and deleted"
	volumesMade   = "volumes made, trimmed and deleted"
)

// tally counts what a test did, and reports it at the end.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

// newTally fails the test unless each of the needed counts ends above zero.
func newTally(t *testing.T, needed ...string) *tally {
	c := &tally{counts: map[string]int{}}
	t.Cleanup(func() {
		var report strings.Builder
		for _, name := range slices.Sorted(maps.Keys(c.counts)) {
			fmt.Fprintf(&report, "\n%10d  %s", c.counts[name], name)
		}
		t.Logf("seed %d%s", *seed, &report)
		for _, name := range needed {
			if c.counts[name] == 0 {
				t.Errorf("no %s", name)
			}
		}
	})
	return c
}

func (c *tally) add(name string, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[name] += n
}
