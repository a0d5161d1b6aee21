package catalog

// Yield is the space that comes back once a snapshot is deleted.
type Yield struct {
	// Dropped are the layers that only it keeps.
	Dropped []Layer
	// Merged, unless it is zero, is then the only layer over one that nothing names. What it hides of that goes too.
	Merged Layer
}

// Yields returns a function that tells the Yield of the snapshot that names a layer.
func (s *State) Yields() func(layer string) Yield {
	names, children, seen := map[string]int{}, map[string][]string{}, map[string]bool{"": true}
	for id := range s.AllHeads() {
		for names[id]++; !seen[id]; id = s.Layers[id].Parent {
			seen[id] = true
			children[s.Layers[id].Parent] = append(children[s.Layers[id].Parent], id)
		}
	}
	return func(id string) (y Yield) {
		for deleted, dropped := 1, ""; id != "" && names[id] == deleted; deleted, dropped, id = 0, id, s.Layers[id].Parent {
			var left []string
			for _, child := range children[id] {
				if child != dropped {
					left = append(left, child)
				}
			}
			if len(left) == 1 {
				y.Merged = s.Layers[left[0]]
			}
			if len(left) > 0 {
				break
			}
			y.Dropped = append(y.Dropped, s.Layers[id])
		}
		return y
	}
}
