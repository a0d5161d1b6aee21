package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cardd/cardd/internal/leaf/trace"
)

const (
	syntheticPrefix   = "synthetic:"
	defaultWorkingSet = 256 << 20
)

// Plan is a trace and the clusters to try: every combination of the lists. An
// empty list or a zero means the daemon's default, and one node.
type Plan struct {
	// Trace is a file, or "synthetic:" and the name of a built-in workload.
	Trace, Format string
	// Limit, if above zero, is the number of requests to take from a file.
	Limit int
	// WorkingSet is the size in bytes of a built-in workload.
	WorkingSet int64
	// Readers, if above zero, makes the volume a read-only image, and has this
	// many nodes play the trace's reads in step.
	Readers int

	Nodes []int
	// Memory is that of each node, in bytes.
	Memory                                []int64
	Policies, Replacements                []string
	BlockSize, Associativity, Consecutive int
}

func orDefault[T any](list []T, value T) []T {
	if len(list) == 0 {
		return []T{value}
	}
	return list
}

func (p Plan) configs() (configs []Config, err error) {
	for _, nodes := range orDefault(p.Nodes, max(1, p.Readers)) {
		for _, policy := range orDefault(p.Policies, "") {
			for _, replacement := range orDefault(p.Replacements, "") {
				for _, memory := range orDefault(p.Memory, 1<<30) {
					c, err := Config{nodes, memory, policy, replacement, p.BlockSize, p.Associativity, p.Consecutive}.Complete()
					if err != nil {
						return nil, err
					}
					if p.Readers > nodes {
						return nil, fmt.Errorf("%d readers on %d nodes: each needs a node of its own", p.Readers, nodes)
					}
					configs = append(configs, c)
				}
			}
		}
	}
	return configs, nil
}

// Check reports a bad setting. It does not open the trace.
func (p Plan) Check() error {
	if p.Limit < 0 || p.Readers < 0 {
		return errors.New("the limit and the number of readers may not be negative")
	}
	if name, ok := strings.CutPrefix(p.Trace, syntheticPrefix); ok {
		if err := checkSynthetic(name, cmp.Or(p.WorkingSet, defaultWorkingSet)); err != nil {
			return err
		}
	}
	_, err := p.configs()
	return err
}

// Run returns a result for each cluster.
func (p Plan) Run(ctx context.Context) ([]Result, error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	w, err := p.load(ctx)
	if err == nil && p.Readers > 0 {
		w, err = w.Shared(p.Readers)
	}
	if err != nil {
		return nil, err
	}
	configs, _ := p.configs()
	results := make([]Result, len(configs))
	for i, c := range configs {
		if results[i], err = w.Run(ctx, c); err != nil {
			return nil, err
		}
		if results[i].Blocks == 0 {
			return nil, fmt.Errorf("%s has no reads, so there is no hit ratio", p.Trace)
		}
	}
	return results, nil
}

func (p Plan) load(ctx context.Context) (*Workload, error) {
	if name, ok := strings.CutPrefix(p.Trace, syntheticPrefix); ok {
		return Synthetic(name, cmp.Or(p.WorkingSet, defaultWorkingSet))
	}
	reader, err := trace.Open(p.Trace, p.Format)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	w := &Workload{}
	for ctx.Err() == nil && (p.Limit == 0 || len(w.Requests) < p.Limit) {
		r, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = w.Add(Request{Offset: r.Offset, Length: int32(r.Length), Write: r.Write})
		}
		if err != nil {
			return nil, err
		}
	}
	return w, ctx.Err()
}
