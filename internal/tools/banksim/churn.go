package banksim

import (
	"math/rand/v2"
	"slices"

	"github.com/cardd/cardd/internal/leaf/placement"
)

// What the paper leaves open, in time slices.
const (
	minStay, maxStay = 3000, 7000
	minAway, maxAway = 100, 1000
	// notice is how long before its promised end a deposit's shards move.
	notice = 30
	// pastDeposits is the history that each depositor's loss rate is learnt from.
	pastDeposits = 20
)

// lossClasses are the bounds of the paper's high, medium and low depositors.
var lossClasses = [...]float64{0.01, 0.1, 0.3, 0.5}

// deposit is one stay of a depositor.
type deposit struct {
	depositor    int
	since, until int
	// end is until, or earlier if it crashes.
	end     int
	buffers int64
	// loss is what the ledger would say at its start.
	loss float64
}

type write struct {
	at    int
	level placement.Level
}

// churn is all that happens in one seed's run, the same for every order.
type churn struct {
	deposits []deposit
	writes   []write
}

// newChurn draws depositors evenly from the first so many classes.
func newChurn(e Experiment, seed uint64, classes int) churn {
	r := rand.New(rand.NewPCG(seed, 0))
	between := func(low, high int) int { return low + r.IntN(high-low) }
	var c churn
	for depositor := range e.Depositors {
		class := depositor % classes
		risk := lossClasses[class] + r.Float64()*(lossClasses[class+1]-lossClasses[class])
		var kept, broken float64
		crashes := func() bool {
			if r.Float64() < risk {
				broken++
				return true
			}
			kept++
			return false
		}
		for range pastDeposits {
			crashes()
		}
		for since := -r.IntN(maxAway); since < e.Slices; {
			d := deposit{depositor: depositor, since: since, buffers: 500 * int64(between(1, 4)), loss: placement.LossRate(kept, broken)}
			d.until = since + between(minStay, maxStay)
			d.end = d.until
			if crashes() {
				d.end = between(max(0, since)+1, d.until-notice)
			}
			c.deposits = append(c.deposits, d)
			since = d.end + between(minAway, maxAway)
		}
	}
	for range e.Writes {
		c.writes = append(c.writes, write{r.IntN(e.Slices), placement.Level(r.IntN(placement.Levels))})
	}
	slices.SortStableFunc(c.writes, func(a, b write) int { return a.at - b.at })
	return c
}
