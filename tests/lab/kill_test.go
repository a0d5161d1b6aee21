package lab

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// ownerIsKilled leaves the host up. Files move on the proof of death, and the LUN when the lease has run out.
func ownerIsKilled(t *testing.T, l *lab) {
	c, a, files := l.loaded(t, storages...), l.hosts[0], 0
	logged := func(m *machine, pattern string) int { return len(c.logged(t, m, pattern)) }
	for _, v := range c.volumes {
		if v.mount != "" {
			files++
		}
	}
	for _, m := range l.hosts[1:] {
		await(t, func() error {
			if seen := logged(m, `sees another's lifeline.*(peer=a|"peer": ?"a")`); seen < files {
				return fmt.Errorf("%s sees %d of the owner's %d lifelines", m.name, seen, files)
			}
			return nil
		})
	}

	// The load's writers on a wait 8 s before they take another path, so these tell when writes resume.
	var writing sync.WaitGroup
	timing := nodelease.NewTiming(nodelease.DefaultTick)
	killed := make(chan struct{})
	for _, v := range c.volumes {
		writing.Go(func() {
			pause := longestWriteThrough(t, c.nodes[1], v.name, killed)
			t.Logf("%s: writes through b paused for %v after the owner was killed", v.name, pause)
			if early := pause < timing.Expiry()-timing.Renew; early != (v.mount != "") {
				t.Errorf("%s: a file must move within the lease, and a LUN must not", v.name)
			}
		})
	}
	a.run(t, "halt_node %s KILL", c.dir)
	close(killed)
	writing.Wait()
	if proofs := logged(l.hosts[1], "process is dead") + logged(l.hosts[2], "process is dead"); proofs != min(files, 1) {
		t.Errorf("%d nodes found the owner dead", proofs)
	}
	c.awaitWrites(t, "the owner was killed", takeoverLimit)
	c.awaitTakeover(t)
	a.run(t, "rm %[1]s/stop; serve %[1]s", c.dir)
	c.verify(t)
}

// longestWriteThrough writes beyond the load's blocks, until one write that began after over has ended.
func longestWriteThrough(t *testing.T, n *rig.Node, volume string, over <-chan struct{}) (longest time.Duration) {
	p := &paths{nodes: []*rig.Node{n}, volume: volume}
	defer p.close()
	for last := false; !last; {
		select {
		case <-over:
			last = true
		case <-time.After(pace / 4):
		}
		began := time.Now()
		if err := p.do(t.Context(), func(ctx context.Context, s *initiator.Session) error {
			return s.Write(ctx, make([]byte, blockSize), volumeSize/2)
		}); err != nil {
			t.Errorf("%s: %v", volume, err)
		}
		longest = max(longest, time.Since(began))
	}
	return longest
}
