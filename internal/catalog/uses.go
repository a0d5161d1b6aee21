package catalog

import (
	"slices"
	"strings"
)

// Unused lists the layers that lie in no volume's or snapshot's chain.
func (s *State) Unused() []Layer {
	used := map[string]bool{"": true}
	for _, volume := range s.Volumes {
		for _, id := range volume.Heads() {
			for ; !used[id]; id = s.Layers[id].Parent {
				used[id] = true
			}
		}
	}
	var unused []Layer
	for id, layer := range s.Layers {
		if !used[id] {
			unused = append(unused, layer)
		}
	}
	return unused
}

// Clones names the volumes that were cloned from source, a VOLUME or a
// VOLUME@SNAPSHOT, and still read through it, themselves or by a snapshot.
func (s *State) Clones(source string) []string {
	var names []string
	for name, volume := range s.Volumes {
		if (volume.Source == source || strings.HasPrefix(volume.Source, source+"@")) && s.readsThrough(volume, volume.Base) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (s *State) readsThrough(volume Volume, layer string) bool {
	return slices.ContainsFunc(volume.Heads(), func(head string) bool {
		return slices.ContainsFunc(s.Chain(head), func(l Layer) bool { return l.ID == layer })
	})
}

// Mergeable finds a layer of the volume that can absorb its parent: one that
// cardd made, that nothing names and that has no other child. The lowest layer
// of a chain is never absorbed, since that would copy the whole volume.
func (s *State) Mergeable(volume Volume) (child Layer, found bool) {
	needed := map[string]int{}
	for _, layer := range s.Layers {
		needed[layer.Parent]++
	}
	for _, other := range s.Volumes {
		for _, id := range other.Heads() {
			needed[id] += 2
		}
	}
	for _, head := range volume.Heads() {
		chain := s.Chain(head)
		for i := 0; i+2 < len(chain) && chain[i].ID != volume.Base; i++ {
			if parent := chain[i+1]; parent.ID != volume.Base && needed[parent.ID] == 1 && parent.Created && !parent.Unsettled && chain[i].Created {
				return chain[i], true
			}
		}
	}
	return Layer{}, false
}
