package coop

import (
	"context"

	"github.com/cardd/cardd/coop/internal/sim"
)

type (
	// Simulation is a trace, and the clusters to play it through.
	Simulation = sim.Plan
	// SimulationResult is where one of those clusters found the blocks that were read.
	SimulationResult = sim.Result
)

// Simulate runs the cache's own policy and replacement code, without data or
// I/O. The Simulation's Check tells beforehand whether its settings are valid.
func Simulate(ctx context.Context, s Simulation) ([]SimulationResult, error) { return s.Run(ctx) }
