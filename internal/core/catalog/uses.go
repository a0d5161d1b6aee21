package catalog

import (
	"iter"
	"slices"
)

// AllHeads yields the top of every volume and the layer of every snapshot.
func (s *State) AllHeads() iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, volume := range s.Volumes {
			if !yield(volume.Top) {
				return
			}
		}
		for _, snapshots := range s.Snapshots {
			for _, snapshot := range snapshots {
				if !yield(snapshot.Layer) {
					return
				}
			}
		}
	}
}

// Named reports whether a layer is a volume's top or a snapshot's.
func (s *State) Named(layer string) bool {
	for id := range s.AllHeads() {
		if id == layer {
			return true
		}
	}
	return false
}

// Unused lists the layers that lie in no volume's or snapshot's chain.
func (s *State) Unused() []Layer {
	used := map[string]bool{"": true}
	for id := range s.AllHeads() {
		for ; !used[id]; id = s.Layers[id].Parent {
			used[id] = true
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

// Beneath reports whether layer is head, or lies beneath it.
func (s *State) Beneath(layer, head string) bool {
	return slices.ContainsFunc(s.Chain(head), func(l Layer) bool { return l.ID == layer })
}

// MergerLives reports whether the node that may write a sealed layer may still do so.
func (s *State) MergerLives(l Layer) bool {
	node := s.Nodes[l.Merger.Node]
	return l.Merging && node.Leased() && node.Epoch == l.Merger.Epoch
}

// HasFile reports whether a layer, in use or not, has the file of l. Merges move
// files between IDs, so an ID that is gone says nothing of its file.
func (s *State) HasFile(l Layer) bool {
	for _, known := range s.Layers {
		if known.SameFile(l) {
			return true
		}
	}
	return false
}

// UsesFile reports whether a volume or a snapshot reads the file of l.
func (s *State) UsesFile(l Layer) bool {
	if !s.HasFile(l) {
		return false
	}
	seen := map[string]bool{"": true}
	for id := range s.AllHeads() {
		for ; !seen[id]; id = s.Layers[id].Parent {
			if seen[id] = true; s.Layers[id].SameFile(l) {
				return true
			}
		}
	}
	return false
}
