package catalog

import "encoding/json"

// Bar keeps initiators from logging in to a volume, while a command that needs it
// detached runs on Node. It ends with that node's lease of Epoch, at the latest.
type Bar struct {
	ID    string `json:"id"`
	Node  string `json:"node"`
	Epoch uint64 `json:"epoch"`
}

// BarPrefix begins the key of the blob that has a Bar. The volume's ID follows.
const BarPrefix = "bar/"

// BarOn is the bar on the volume of that ID, and whether it holds.
func (s *State) BarOn(volume string) (bar Bar, holds bool) {
	encoded, exists := s.Blobs[BarPrefix+volume]
	if !exists {
		return bar, false
	}
	_ = json.Unmarshal(encoded, &bar) // only PutBar writes it
	node := s.Nodes[bar.Node]
	return bar, node.Live && node.Epoch == bar.Epoch
}

// PutBar bars logins to the volume of that ID.
func (t *Tx) PutBar(volume string, bar Bar) {
	encoded, _ := json.Marshal(bar) // it has no field that can fail
	t.PutBlob(BarPrefix+volume, encoded)
}

// LiftBar ends the bar of that ID, and leaves any other.
func (t *Tx) LiftBar(volume, id string) {
	if bar, _ := t.BarOn(volume); bar.ID == id {
		t.DeleteBlob(BarPrefix + volume)
	}
}
