// Package banksim runs the bank's placement code under simulated churn, in the
// experiment of Chen, Sun, Yi and Su, "BufferBank storage" (2016).
package banksim

import (
	"context"
	"errors"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/leaf/placement"
)

// Experiment sizes a simulation.
type Experiment struct {
	Depositors int `json:"depositors"`
	Slices     int `json:"slices"`
	Writes     int `json:"writes"`
	// RepairDelay is the slices from a crash to its repair.
	RepairDelay int    `json:"repair_delay"`
	Seeds       int    `json:"seeds"`
	FirstSeed   uint64 `json:"first_seed"`
}

// Paper has the paper's sizes.
func Paper() Experiment {
	return Experiment{Depositors: 30, Slices: 10000, Writes: 9475, RepairDelay: 100, Seeds: 10, FirstSeed: 1}
}

// Validate bounds the work of one run.
func (e Experiment) Validate() error {
	switch {
	case e.Depositors < 1 || e.Depositors > 1000:
		return errors.New("there must be from 1 to 1000 depositors")
	case e.Slices < 1 || e.Slices > 100_000:
		return errors.New("there must be from 1 to 100000 slices")
	case e.Writes < 1 || e.Writes > 1_000_000:
		return errors.New("there must be from 1 to 1000000 writes")
	case e.RepairDelay < 1 || e.RepairDelay > 100_000:
		return errors.New("the repair delay must be from 1 to 100000 slices")
	case e.Seeds < 1 || e.Seeds > 10_000:
		return errors.New("there must be from 1 to 10000 seeds")
	}
	return nil
}

// Result is one order's mean over the seeds. Amounts are in buffers.
type Result struct {
	Order string `json:"order"`
	// Moves is what repair and migration wrote; Traffic adds what they read.
	Moves       float64 `json:"moves"`
	Traffic     float64 `json:"traffic"`
	LostPercent float64 `json:"lost_percent"`
	// Refused writes found no room, and Unmet ones were stored below their level.
	Refused float64                `json:"refused"`
	Unmet   float64                `json:"unmet"`
	Levels  map[string]LevelResult `json:"levels"`
	Paper   *Published             `json:"paper,omitempty"`
}

// LevelResult is for the writes of one reliability level.
type LevelResult struct {
	// Overhead is the memory that a byte takes when it is written.
	Overhead    float64 `json:"overhead"`
	LostPercent float64 `json:"lost_percent"`
}

// Published is the paper's figure for an order, with two whole copies.
type Published struct {
	Moves       float64 `json:"moves"`
	LostPercent float64 `json:"lost_percent"`
}

var published = map[placement.Order]*Published{
	placement.Newest: {17000, 0.36}, placement.Longest: {14813, 1.12}, placement.Reliable: {19617, 0},
}

// Report is the outcome of an experiment.
type Report struct {
	Experiment Experiment `json:"experiment"`
	// Results has the paper's three orders and then the default, on depositors
	// of all three classes.
	Results []Result `json:"results"`
	// Good is the default order when every depositor is of the best class.
	Good Result `json:"good_depositors"`
}

// Run plays every seed under every order.
func Run(ctx context.Context, e Experiment) (Report, error) {
	if err := e.Validate(); err != nil {
		return Report{}, err
	}
	const all = len(lossClasses) - 1
	cases := [...]struct {
		order   placement.Order
		classes int
	}{{placement.Newest, all}, {placement.Longest, all}, {placement.Reliable, all}, {placement.Balanced, all}, {placement.Balanced, 1}}
	tallies := make([][len(cases)]tally, e.Seeds)
	var runs errgroup.Group
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for seed := range tallies {
		runs.Go(func() error {
			for i := 0; i < len(cases) && ctx.Err() == nil; i++ {
				tallies[seed][i] = play(e, newChurn(e, e.FirstSeed+uint64(seed), cases[i].classes), cases[i].order)
			}
			return ctx.Err()
		})
	}
	if err := runs.Wait(); err != nil {
		return Report{}, err
	}
	var results []Result
	for i, c := range cases {
		var sum tally
		for _, t := range tallies {
			sum.add(t[i])
		}
		results = append(results, sum.result(c.order, float64(e.Seeds)))
	}
	return Report{e, results[:len(cases)-1], results[len(cases)-1]}, nil
}

func (t tally) result(order placement.Order, seeds float64) Result {
	r := Result{
		Order: order.String(), Moves: t.moved / seeds, Traffic: t.traffic / seeds,
		Refused: float64(t.refused) / seeds, Unmet: float64(t.unmet) / seeds,
		Levels: map[string]LevelResult{}, Paper: published[order],
	}
	var stored, lost int
	for level := range placement.Level(placement.Levels) {
		n := float64(max(1, t.stored[level]))
		r.Levels[level.String()] = LevelResult{t.overhead[level] / n, 100 * float64(t.lost[level]) / n}
		stored, lost = stored+t.stored[level], lost+t.lost[level]
	}
	r.LostPercent = 100 * float64(lost) / float64(max(1, stored))
	return r
}
