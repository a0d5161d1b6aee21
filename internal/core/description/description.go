// Package description is what a pool says of itself: enough to rebuild the
// catalog's volumes, and no secret. The JSON names are a stored format.
package description

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Description is one node's copy.
type Description struct {
	// Own has the volumes of the catalog that the node follows.
	Own Part `json:"own"`
	// Heritage has those that the pool described before, and that catalog lacks.
	Heritage Heritage `json:"heritage,omitempty"`
}

// Age orders descriptions. The Generation rises whenever a catalog finds one
// that is not of its own history, since its editions may then count from lower.
type Age struct {
	Generation uint64 `json:"generation"`
	Edition    uint64 `json:"edition"`
}

// Before reports whether a is the older one.
func (a Age) Before(b Age) bool {
	return a.Generation < b.Generation || a.Generation == b.Generation && a.Edition < b.Edition
}

// Part has volumes of one catalog at one edition.
type Part struct {
	Age
	// Change made the edition.
	Change  uint64   `json:"change"`
	Cluster string   `json:"cluster"`
	Former  []string `json:"former,omitempty"`
	// Pools maps the ID of each pool to where it was last seen.
	Pools map[string]string `json:"pools,omitempty"`
	// Volumes has each volume by its name, and each deleted one that has snapshots as NAME@ID.
	Volumes   map[string]catalog.Volume     `json:"volumes,omitempty"`
	Snapshots map[string][]catalog.Snapshot `json:"snapshots,omitempty"`
	Layers    map[string]catalog.Layer      `json:"layers,omitempty"`
	// Found has, by volume ID, a digest of the chain that the inheriting catalog had then; and by
	// the ID of a top that was Returned, the sealed layer as which that catalog had its file.
	Found map[string]string `json:"found,omitempty"`
}

// Of describes a catalog.
func Of(state *catalog.State, generation uint64) Part {
	p := Part{
		Age: Age{generation, state.Edition.Number}, Change: state.Edition.Change(), Cluster: state.ClusterID, Former: state.Former(),
		Pools: state.Pools(), Volumes: state.Volumes, Snapshots: state.Snapshots, Layers: state.Layers,
	}
	if len(state.Deleted) > 0 {
		p.Volumes = map[string]catalog.Volume{}
		for v := range state.Records() {
			p.Volumes[keyOf(v)] = v
		}
	}
	return p.only(func(catalog.Volume) bool { return true })
}

func keyOf(v catalog.Volume) string {
	if v.Deleted() {
		return v.Name + "@" + v.ID
	}
	return v.Name
}

func byID(state *catalog.State) map[string]catalog.Volume {
	records := map[string]catalog.Volume{}
	for v := range state.Records() {
		records[v.ID] = v
	}
	return records
}

// Record finds what the part has of a catalog's volume, which it may know as renamed or deleted.
func (p Part) Record(own catalog.Volume) (key string, v catalog.Volume) {
	if v = p.Volumes[own.Name]; v.ID == own.ID {
		return own.Name, v
	}
	if _, known := p.Found[own.ID]; known {
		for key, v := range p.Volumes {
			if v.ID == own.ID {
				return key, v
			}
		}
	}
	return "", catalog.Volume{}
}

// Newest is a volume's top, or the layer of a deleted one's last snapshot.
func (p Part) Newest(v catalog.Volume) catalog.Layer {
	if snapshots := p.Snapshots[v.ID]; v.Deleted() && len(snapshots) > 0 {
		return p.Layers[snapshots[len(snapshots)-1].Layer]
	}
	return p.Layers[v.Top]
}

// only is a copy with the volumes that keep selects, and with their layers.
func (p Part) only(keep func(catalog.Volume) bool) Part {
	all := p.State()
	p.Volumes, p.Layers = make(map[string]catalog.Volume, len(all.Volumes)), make(map[string]catalog.Layer, len(all.Layers))
	p.Snapshots = map[string][]catalog.Snapshot{}
	for name, v := range all.Volumes {
		if !keep(v) {
			continue
		}
		p.Volumes[name] = redacted(v)
		if snapshots := all.SnapshotsOf(v); len(snapshots) > 0 {
			p.Snapshots[v.ID] = snapshots
		}
		for _, head := range all.Heads(v) {
			for id := head; ; {
				l, exists := all.Layers[id]
				if _, listed := p.Layers[id]; listed || !exists {
					break
				}
				p.Layers[id], id = lasting(l), l.Parent
			}
		}
	}
	return p
}

// lasting leaves out of a layer's stamp what the next write would make untrue.
func lasting(l catalog.Layer) catalog.Layer {
	if !l.Sealed {
		l.Stamp.Mark, l.Stamp.Written, l.Stamp.Rest = 0, 0, catalog.Rest{}
	}
	return l
}

func redacted(v catalog.Volume) catalog.Volume {
	v.Ownership, v.Reservations, v.Attachment, v.Declared = catalog.Ownership{}, nil, catalog.Attachment{}, redactedDeclarations(v.Declared)
	v.Settings = catalog.WithoutSecrets(v.Settings)
	return v
}

// RedactedPrefix begins the digest of a declaration that had a secret.
const RedactedPrefix = "redacted-"

// redactedDeclarations leaves out every digest against which a guess at a secret
// could be tried. What is left tells a config's next change from a repetition.
func redactedDeclarations(declared map[string]string) (kept map[string]string) {
	for node, whole := range declared {
		keys, itemized := declared[catalog.DeclaredKeys+whole]
		if !itemized || strings.HasPrefix(node, catalog.DeclaredKeys) {
			continue
		}
		if strings.Contains(keys, "chap=") {
			keys = strings.Join(slices.DeleteFunc(strings.Fields(keys), func(pair string) bool { return strings.HasPrefix(pair, "chap=") }), " ")
			whole = RedactedPrefix + digest(keys)
		}
		if kept == nil {
			kept = map[string]string{}
		}
		kept[node], kept[catalog.DeclaredKeys+whole] = whole, keys
	}
	return kept
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:8])
}

// State shows the part as a catalog.
func (p Part) State() *catalog.State {
	return &catalog.State{Volumes: p.Volumes, Snapshots: p.Snapshots, Layers: p.Layers}
}

// Names lists the keys of Volumes in order.
func (p Part) Names() []string { return slices.Sorted(maps.Keys(p.Volumes)) }

// LayersOf lists the layers of a volume and its snapshots, each after its parent.
func (p Part) LayersOf(v catalog.Volume) (layers []catalog.Layer) {
	state, listed := p.State(), map[string]bool{}
	for _, head := range state.Heads(v) {
		first := len(layers)
		for l, exists := p.Layers[head]; exists && !listed[l.ID]; l, exists = p.Layers[l.Parent] {
			layers, listed[l.ID] = append(layers, l), true
		}
		slices.Reverse(layers[first:])
	}
	return layers
}

// Check comes before any use of the named volume. It is not part of Decode, so
// that one bad record costs no other volume.
func (p Part) Check(name string) error {
	v, state := p.Volumes[name], p.State()
	sound := keyOf(v) == name && len(state.Heads(v)) > 0 && conf.ValidateName(v.Name) == nil && isID(v.ID) && v.Size > 0 && (v.SectorSize == 512 || v.SectorSize == 4096)
	for _, snapshot := range state.SnapshotsOf(v) {
		sound = sound && conf.ValidateName(snapshot.Name) == nil && snapshot.Size > 0
	}
	checked := map[string]bool{}
	for _, id := range state.Heads(v) {
		if checked[id] {
			continue
		}
		chain := state.Chain(id)
		sound = sound && len(chain) > 0 && chain[len(chain)-1].Parent == ""
		for _, l := range chain {
			sound = sound && l.ID == id && isID(id) && l.Backend != "" && (l.Pool == "" || filepath.IsLocal(l.Name)) &&
				(l.Format == catalog.Qcow2 || l.Format == catalog.Raw && l.Parent == "")
			checked[id], id = true, l.Parent
		}
	}
	if !sound {
		return fmt.Errorf("%w: its record of volume %.70q makes no sense", ErrDamaged, name)
	}
	return nil
}

func isID(id string) bool { return len(id) == 32 && strings.Trim(id, "0123456789abcdef") == "" }
