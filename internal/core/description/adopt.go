package description

import (
	"maps"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Adoption enters volumes of a part into one transaction.
type Adoption struct {
	part Part
	tx   *catalog.Tx
	// files has the IDs of the layers that the catalog had at first.
	files map[file][]string
	// known has the catalog's records at first, by ID.
	known map[string]catalog.Volume
}

// Into begins an adoption.
func (p Part) Into(tx *catalog.Tx) *Adoption {
	a := &Adoption{p, tx, map[file][]string{}, byID(tx.State)}
	for id, l := range tx.Layers {
		a.files[fileOf(l)] = append(a.files[fileOf(l)], id)
	}
	return a
}

// Order lists the keys of the part so that each volume comes after those that give up its name, or a snapshot's.
func (p Part) Order(state *catalog.State) (keys []string) {
	listed := map[string]bool{"": true}
	var list func(key string)
	list = func(key string) {
		if listed[key] {
			return
		}
		listed[key] = true
		for _, namesake := range state.Namesakes(p.Volumes[key].Name) {
			before, _ := p.Record(namesake)
			list(before)
		}
		keys = append(keys, key)
	}
	for _, key := range p.Names() {
		list(key)
	}
	return keys
}

// Add adopts the volume of that key, unless that has been done. If it fails it changes nothing.
func (a *Adoption) Add(key string) (err error) {
	v := a.part.Volumes[key]
	if a.part.done(a.tx.State, v) {
		return nil
	}
	if err := a.part.Check(key); err != nil {
		return err
	}
	namesake, taken := a.tx.Volumes[key]
	own, known := a.known[v.ID]
	switch {
	case known:
		err = a.catchUp(v, own)
	case taken:
		err = a.replace(v, namesake)
	default:
		if err = a.checkFree(v, own); err == nil {
			a.put(v)
		}
	}
	if err == nil {
		a.part.Dismiss(a.tx, v)
	}
	return err
}

// checkFree refuses a file that another volume than own has, unless both only read it, and so a snapshot's name.
func (a *Adoption) checkFree(v, own catalog.Volume) error {
	for _, namesake := range a.tx.Namesakes(v.Name) {
		for _, snapshot := range a.part.Snapshots[v.ID] {
			if _, taken := a.tx.Snapshot(namesake, snapshot.Name); taken && namesake.ID != own.ID {
				return fault.Errorf(fault.ErrConflict, "the pool describes a snapshot %s@%s, and this cluster has another of that name; delete this cluster's, or rename its volume", v.Name, snapshot.Name)
			}
		}
	}
	for _, l := range a.part.LayersOf(v) {
		for _, id := range a.files[fileOf(l)] {
			known, exists := a.tx.Layers[id]
			if !exists || id == l.ID || known.Sealed && l.Sealed || a.tx.Beneath(id, own.Top) {
				continue
			}
			for _, name := range slices.Sorted(maps.Keys(a.tx.Volumes)) {
				if a.tx.Beneath(id, a.tx.Volumes[name].Top) {
					return fault.Errorf(fault.ErrConflict, "the pool's volume %s needs %s, which volume %s has; delete that volume, which leaves the file", v.Name, l.Backend, name)
				}
			}
			return fault.Errorf(fault.ErrConflict, "the pool's volume %s needs %s, which a deleted volume is still giving up; try again", v.Name, l.Backend)
		}
	}
	return nil
}

func (a *Adoption) put(v catalog.Volume) {
	for _, l := range a.part.LayersOf(v) {
		if !l.Alike(a.tx.Layers[l.ID]) { // or else the catalog has the later stamp
			a.tx.PutLayer(l)
		}
	}
	if !v.Deleted() {
		a.tx.PutVolume(v)
	}
	for _, old := range a.tx.SnapshotsOf(v) {
		a.tx.DeleteSnapshot(v, old.Name)
	}
	for _, snapshot := range a.part.Snapshots[v.ID] {
		a.tx.PutSnapshot(v, snapshot)
	}
	if v.Deleted() {
		a.tx.PutDeleted(v)
	}
}

// catchUp is for a catalog that has the volume as it was earlier.
func (a *Adoption) catchUp(v, own catalog.Volume) error {
	// A secret may have been set since the restore, so an adoption never lifts one.
	if was, now := own.Settings.CHAP, v.Settings.CHAP; was != nil && (now == nil || was.User == now.User && was.MutualUser == now.MutualUser) {
		v.Settings.CHAP = was
	}
	if !a.part.Ahead(a.tx.State, own) {
		if own.Settings = v.Settings; !own.Deleted() && !v.Deleted() {
			a.tx.PutVolume(own)
		}
		return nil
	}
	moves := keyOf(v) != keyOf(own)
	if _, taken := a.tx.Volumes[keyOf(v)]; taken && moves {
		return fault.Errorf(fault.ErrConflict, "the pool has volume %s as %s, and this cluster has another of that name; rename or delete that one", own.Name, v.Name)
	}
	if err := a.checkFree(v, own); err != nil {
		return err
	}
	if !v.Deleted() {
		v.Ownership, v.Reservations, v.Attachment, v.Declared, v.Size = own.Ownership, own.Reservations, own.Attachment, own.Declared, max(v.Size, own.Size)
	}
	switch {
	case !moves || own.Deleted():
	case v.Deleted():
		a.tx.DeleteVolumeOnly(own.Name)
	default:
		a.tx.RenameVolume(own, v.Name)
		v.Declared = nil
		v.Assign(catalog.Node{}, false) // its nodes know it anew, so it needs a new term
	}
	a.put(v)
	return nil
}

// replace gives its past back to a volume that a config, or `volume recover`, has entered anew.
func (a *Adoption) replace(v, own catalog.Volume) error {
	entered, described := a.tx.Chain(own.Top), a.part.State().Chain(v.Top)
	if own.ReadOnly != v.ReadOnly || own.SectorSize != v.SectorSize || own.Source != "" || !entered[0].SameFile(described[0]) {
		return fault.Errorf(fault.ErrConflict, "the pool describes a volume %s on %s, and this cluster has another of that name, on %s; "+
			"delete this cluster's, after `cardd volume export` if you need its data", v.Name, described[0].Backend, entered[0].Backend)
	}
	if err := a.checkFree(v, own); err != nil {
		return err
	}
	if own.Settings.CHAP != nil {
		v.Settings.CHAP = own.Settings.CHAP
	}
	// A read-only image may have been replaced meanwhile.
	if own.ReadOnly && !slices.EqualFunc(entered, described, func(a, b catalog.Layer) bool { return a.Fingerprint == b.Fingerprint }) {
		v.Top, v.Size = own.Top, own.Size
		a.tx.PutVolume(v)
		return nil
	}
	v.Size = max(v.Size, own.Size)
	a.put(v)
	// Only their records go, since the adopted layers have the same files and claims.
	for _, l := range a.tx.Unused() {
		if slices.Contains(entered, l) {
			a.tx.DeleteLayer(l.ID)
		}
	}
	return nil
}

// Moved is the part with its layers where locate finds them. What lay in the
// pool of that ID and is no layer any more is now under dir.
func (p Part) Moved(pool, dir string, locate func(catalog.Layer) catalog.Layer) Part {
	paths := map[string]string{}
	p.Layers, p.Volumes = maps.Clone(p.Layers), maps.Clone(p.Volumes)
	for id, l := range p.Layers {
		p.Layers[id] = locate(l)
		paths[l.Backend] = p.Layers[id].Backend
	}
	for name, v := range p.Volumes {
		if path, isLayer := paths[v.Origin]; isLayer {
			v.Origin = path
		} else if rest, inside := strings.CutPrefix(v.Origin, p.Pools[pool]+"/"); inside && p.Pools[pool] != "" {
			v.Origin = dir + "/" + rest
		}
		p.Volumes[name] = v
	}
	return p
}
