package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func BenchmarkB5Forwarded(b *testing.B) {
	image, data := memoryImage(b, 512*mib)
	c := rig.New(b, 3, rig.M{"name": "db", "backend": image, "policy": "local", "prefetch": "off"})
	owner, other := c.Nodes[0], c.Nodes[1]
	// With so little memory the other node keeps next to nothing under read leases.
	owner.Config["cache"], other.Config["cache"] = rig.M{"memory": "640MiB"}, rig.M{"memory": "4MiB"}
	c.Start()
	owner.Cardd("volume", "move", "db", owner.Name, "--pin")
	whole(data).run(b, owner.Login("db"))
	iops := inTurn(readIOPS(b, owner.URL("db"), 4*kib, 1), readIOPS(b, other.URL("db"), 4*kib, 1))
	report(b, "B5", "A forwarded read: times a local hit", iops[0]/iops[1], atMost(2.5), "%.0f against %.0f µs", 1e6/iops[1], 1e6/iops[0])
}

// longestWait is the slowest write through node while event runs and for a moment after.
func longestWait(b *testing.B, node *rig.Node, event func()) float64 {
	session, data := node.Login("db"), rig.Random(1, 4*kib)
	defer session.Close()
	rig.Write(b, session, data, 0)
	over, waits := make(chan struct{}), make(chan []float64)
	go func() {
		var seconds []float64
		for after := 0; after < 100; {
			began := time.Now()
			err := session.Write(b.Context(), data, 0)
			for rig.Retryable(err) {
				err = session.Write(b.Context(), data, 0)
			}
			if err != nil {
				b.Error(err)
				after = 100
			}
			seconds = append(seconds, time.Since(began).Seconds())
			select {
			case <-over:
				after++
			default:
			}
		}
		waits <- seconds
	}()
	event()
	close(over)
	return slices.Max(<-waits)
}

func BenchmarkB11Failover(b *testing.B) {
	c := rig.Start(b, 3, rig.M{"name": "db", "backend": "pool/db.img", "size": "64MiB"})
	var kills, moves []float64
	// One of the three also leads Raft when it is killed.
	for i, owner := range c.Nodes {
		user, next := c.Nodes[(i+1)%3], c.Nodes[(i+2)%3]
		user.Cardd("volume", "move", "db", next.Name, "--pin")
		moves = append(moves, longestWait(b, user, func() { user.Cardd("volume", "move", "db", owner.Name, "--pin") }))
		kills = append(kills, longestWait(b, user, owner.Kill))
		c.Start()
		testenv.Eventually(b, func() error {
			_, err := user.Try("volume", "move", "db", owner.Name)
			return err
		})
	}
	report(b, "B11", "Owner killed: seconds until writes resume", percentile(kills, 50), atMost(15), "worst %.1f", slices.Max(kills))
	report(b, "B11", "Planned handover: longest pause, seconds", percentile(moves, 50), atMost(1), "worst %.3f", slices.Max(moves))
}
