package view

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
)

// sortKey is a way to order volumes: by value from the greatest down, and then by name.
type sortKey struct {
	name    string
	letter  byte
	columns []string
	value   func(*api.Volume) float64
}

var sortKeys = []sortKey{
	{"iops", 'i', nil, func(v *api.Volume) float64 { return overall(v).IOPS }},
	{"reads", 'r', nil, func(v *api.Volume) float64 { return v.Activity.Read.IOPS }},
	{"writes", 'w', nil, func(v *api.Volume) float64 { return v.Activity.Write.IOPS }},
	{"bandwidth", 'b', []string{"READ", "WRITTEN"}, func(v *api.Volume) float64 { return v.Activity.Read.Bandwidth + v.Activity.Write.Bandwidth }},
	{"latency", 'l', []string{"R-P99", "W-P99"}, func(v *api.Volume) float64 { return max(v.Activity.Read.P99, v.Activity.Write.P99) }},
	{"queue", 'd', []string{"QUEUE"}, func(v *api.Volume) float64 { return overall(v).QueueDepth }},
	{"throttled", 't', []string{"THROTTLED"}, func(v *api.Volume) float64 { return overall(v).Throttled }},
	{"errors", 'e', []string{"ERRORS"}, func(v *api.Volume) float64 { return overall(v).Errors }},
	{"hits", 'h', []string{"HITS"}, hitRate},
	{"used", 'u', []string{"USED"}, func(v *api.Volume) float64 { return float64(v.Used) }},
	{"name", 'n', nil, func(*api.Volume) float64 { return 0 }},
}

// SortNames lists what an Order may be set to.
func SortNames() (names []string) {
	for _, k := range sortKeys {
		names = append(names, k.name)
	}
	return names
}

// Order is the value of a flag that sorts volumes. The zero value puts the busiest first.
type Order struct {
	index   int
	Reverse bool
}

func (o *Order) key() sortKey { return sortKeys[o.index] }

func (o *Order) String() string { return o.key().name }

// Type names the flag's argument.
func (*Order) Type() string { return "KEY" }

// Set takes one of SortNames.
func (o *Order) Set(name string) error {
	i := slices.Index(SortNames(), name)
	if i < 0 {
		return fmt.Errorf("use one of %s", join(SortNames()...))
	}
	o.index = i
	return nil
}

// Sort returns a sorted copy.
func (o *Order) Sort(volumes []api.Volume) []api.Volume {
	type ranked struct {
		*api.Volume
		value float64
	}
	ranks, sorted := make([]ranked, len(volumes)), make([]api.Volume, len(volumes))
	for i := range volumes {
		ranks[i] = ranked{&volumes[i], o.key().value(&volumes[i])}
	}
	slices.SortFunc(ranks, func(a, b ranked) int { return cmp.Or(cmp.Compare(b.value, a.value), strings.Compare(a.Name, b.Name)) })
	if o.Reverse {
		slices.Reverse(ranks)
	}
	for i, r := range ranks {
		sorted[i] = *r.Volume
	}
	return sorted
}
