package layering

import (
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
)

// OwnLayers lists, by volume ID, the layers that hold each volume's own data and
// its snapshots': all that it names, down to what it has from the volume that it was cloned from.
func OwnLayers(state *catalog.State) map[string][]catalog.Layer {
	byID := map[string]catalog.Volume{}
	for v := range state.Records() {
		byID[v.ID] = v
	}
	reached := map[string]map[string]bool{} // by a source, which may have many clones
	own := make(map[string][]catalog.Layer, len(state.Volumes))
	for _, v := range state.Volumes {
		source := byID[v.SourceID]
		if name, _, _ := strings.Cut(v.Source, "@"); v.SourceID == "" && name != "" && v.ClonedFrom(state.Volumes[name]) {
			source = state.Volumes[name]
		}
		if source.ID != "" && reached[source.ID] == nil {
			reached[source.ID] = map[string]bool{}
			for _, l := range descend(state, source, func(string) bool { return false }) {
				reached[source.ID][l.ID] = true
			}
		}
		// A merge may have taken the base away, and the base of a restored volume is its own.
		own[v.ID] = descend(state, v, func(id string) bool { return reached[source.ID][id] || id == v.Base && v.Source != "" })
	}
	return own
}

// descend lists each layer that v names or lies over once, short of those that stop it and of backups.
func descend(state *catalog.State, v catalog.Volume, stop func(id string) bool) (layers []catalog.Layer) {
	seen := map[string]bool{}
	for _, head := range state.Heads(v) {
		for l := state.Layers[head]; l.ID != "" && !seen[l.ID] && !stop(l.ID) && !l.InBackup(); l = state.Layers[l.Parent] {
			seen[l.ID], layers = true, append(layers, l)
		}
	}
	return layers
}
