package catalog

import (
	"iter"
	"slices"
	"strings"
)

// allHeads yields the top of every volume and the layer of every snapshot.
func (s *State) allHeads() iter.Seq[string] {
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
	for id := range s.allHeads() {
		if id == layer {
			return true
		}
	}
	return false
}

// Unused lists the layers that lie in no volume's or snapshot's chain.
func (s *State) Unused() []Layer {
	used := map[string]bool{"": true}
	for id := range s.allHeads() {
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

// Clones names what was cloned from source, a VOLUME or a VOLUME@SNAPSHOT, and
// still reads through it: volumes, and of the flattened ones their snapshots.
func (s *State) Clones(source string) []string {
	var names []string
	for name, volume := range s.Volumes {
		switch {
		case volume.Source != source && !strings.HasPrefix(volume.Source, source+"@"):
		case s.Beneath(volume.Base, volume.Top):
			names = append(names, name)
		default:
			for _, snapshot := range s.SnapshotsOf(volume) {
				if s.Beneath(volume.Base, snapshot.Layer) {
					names = append(names, name+"@"+snapshot.Name)
				}
			}
		}
	}
	slices.Sort(names)
	return names
}

// Beneath reports whether layer is head, or lies beneath it.
func (s *State) Beneath(layer, head string) bool {
	return slices.ContainsFunc(s.Chain(head), func(l Layer) bool { return l.ID == layer })
}

// Without is the catalog as it would be if a volume lacked one of its snapshots.
func (s *State) Without(volume, snapshot string) *State {
	tx := Begin(s)
	tx.DeleteSnapshot(s.Volumes[volume], snapshot)
	return tx.State
}

// Mergeable finds a layer of the volume that can absorb its parent: one that
// cardd made, that nothing names and that has no other child. The lowest layer
// of a chain is never absorbed, since that would copy the whole volume.
func (s *State) Mergeable(volume Volume) (child Layer, found bool) {
	needed := map[string]int{}
	for _, layer := range s.Layers {
		needed[layer.Parent]++
	}
	for _, layer := range s.Unused() {
		needed[layer.Parent]--
	}
	for id := range s.allHeads() {
		needed[id] += 2
	}
	for _, head := range s.Heads(volume) {
		chain := s.Chain(head)
		for i := 0; i+2 < len(chain) && chain[i].ID != volume.Base; i++ {
			if parent := chain[i+1]; parent.ID != volume.Base && needed[parent.ID] == 1 && parent.Created && !parent.Unsettled && chain[i].Created && !chain[i].Unsettled {
				return chain[i], true
			}
		}
	}
	return Layer{}, false
}
