package bench

import (
	"slices"
	"testing"
	"time"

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
	var moves []float64
	for _, role := range []string{"follower", "leader"} {
		var kills []float64
		for round := range 3 {
			c := rig.Start(b, 3, rig.M{"name": "db", "backend": "pool/db.img", "size": "64MiB"})
			owner, others := c.Roles()
			if role == "follower" {
				owner, others[0] = others[0], owner
			}
			user, next := others[round%2], others[1-round%2]
			user.Cardd("volume", "move", "db", next.Name, "--pin")
			moves = append(moves, longestWait(b, user, func() { user.Cardd("volume", "move", "db", owner.Name, "--pin") }))
			owner.AwaitWitnesses(others...)
			kills = append(kills, longestWait(b, user, owner.Kill))
			user.Kill()
			next.Kill()
		}
		report(b, "B11", "Owner killed, a Raft "+role+": seconds until writes resume", percentile(kills, 50), atMost(3), "worst %.1f", slices.Max(kills))
	}
	report(b, "B11", "Planned handover: longest pause, seconds", percentile(moves, 50), atMost(1), "worst %.3f", slices.Max(moves))
}
