package layering

import "github.com/cardd/cardd/internal/core/catalog"

// Yields has the Yield of the snapshot that names each layer, without the merges that Pending would not allow.
func Yields(state *catalog.State, layers []string) []catalog.Yield {
	t, yieldOf := treeOf(state), state.Yields()
	// Each pair is judged as if its snapshot were gone, and the merges before it done.
	clear(t.named)
	clear(t.begun)
	yields := make([]catalog.Yield, len(layers))
	for i, id := range layers {
		yields[i] = yieldOf(id)
		upper := yields[i].Merged
		lower := state.Layers[upper.Parent]
		t.children[lower.ID] = 1
		var up, down bool
		if state.Upgraded() && t.mayMerge(upper, lower) {
			up, down = t.ways(upper, lower)
		}
		if !up && !down {
			yields[i].Merged = catalog.Layer{}
		}
	}
	return yields
}
