// Command sim runs the daemon's state machines as a cluster in one thread, over a
// model network, clock, catalog and disk. A seed replays exactly. See docs/simulation.md.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sync/errgroup"
)

// round is how many seeds run before their results are looked at, in order.
const round = 50

func main() {
	first := flag.Uint64("seed", 1, "the first seed")
	count := flag.Uint64("seeds", 1, "how many seeds to run")
	whole := flag.Bool("history", false, "print all that happens")
	var s setup
	flag.Func("pool", "the kind of pool: files, device or unreserved; by default the seed picks it", oneOf(&s.pool, poolKinds))
	flag.Func("without", "a precaution of the device pool to leave out", oneOf(&s.without, poolRules))
	flag.Parse()
	debug.SetGCPercent(1000) // a run keeps little, and drops much
	if _, passed := s.runSeeds(os.Stdout, *first, *count, *whole); !passed {
		os.Exit(1)
	}
}

// runSeeds stops at the first seed that breaks a rule. Seeds share nothing, so
// the output does not depend on how many run at once.
func (s setup) runSeeds(out io.Writer, first, count uint64, whole bool) (total tally, passed bool) {
	var all world
	for done := uint64(0); done < count; done += round {
		worlds := make([]*world, min(round, count-done))
		var running errgroup.Group
		running.SetLimit(runtime.GOMAXPROCS(0))
		for i := range worlds {
			running.Go(func() error {
				w := s.simulate(first+done+uint64(i), whole)
				worlds[i] = &world{events: w.events, digest: w.digest, tally: w.tally, violation: w.violation, history: w.history}
				return nil
			})
		}
		_ = running.Wait() // none returns an error
		for i, w := range worlds {
			if seed := first + done + uint64(i); w.violation != nil {
				s.simulate(seed, true).printHistory(out, whole)
				fmt.Fprintf(out, "seed %d breaks a rule; `make sim SEED=%d%v HISTORY=1` prints all of it; digest %016x\n", seed, seed, s, w.digest)
				return total, false
			}
			w.printHistory(out, whole)
			total.add(w.tally)
			all.events += w.events
			all.mix(w.digest)
		}
	}
	fmt.Fprintln(out, total)
	fmt.Fprintf(out, "%d seeds from %d, %d events, no violation, digest %016x\n", count, first, all.events, all.digest)
	return total, true
}
