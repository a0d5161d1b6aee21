package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// maxEvicted is how many evicted initiators a volume keeps out.
const maxEvicted = 256

// Attachment says which initiators may use a volume, beyond its allow list. Format 2.
type Attachment struct {
	// Holder is the initiator that has an exclusive volume. It keeps it until it
	// logs out or is evicted, since one that lost its connection may have writes to send again.
	Holder string `json:"holder,omitempty"`
	// Paths has the nodes at which the holder has sessions, each with the epoch of its lease.
	Paths map[string]uint64 `json:"paths,omitempty"`
	// Evicted initiators stay out until an operator admits them. An eviction is
	// under way while the holder is among them.
	Evicted []string `json:"evicted,omitempty"`
}

// Exclusive reports whether the volume takes one initiator at a time.
func (v *Volume) Exclusive() bool { return v.Settings.Attach == "exclusive" }

// Serves reports whether an initiator's commands may start.
func (v *Volume) Serves(initiator string) bool {
	return (!v.Exclusive() || v.Attachment.Holder == initiator) && !slices.Contains(v.Attachment.Evicted, initiator)
}

// Refusal is why an initiator may have no session, if it may not.
func (v *Volume) Refusal(initiator string) error {
	switch holder := v.Attachment.Holder; {
	case slices.Contains(v.Attachment.Evicted, initiator):
		return errors.New("the initiator was evicted; `cardd volume admit` lets it in again")
	case holder != "" && holder != initiator:
		return fmt.Errorf("the volume is exclusive, and %q has it; log that out, or use `cardd volume evict`", holder)
	}
	return nil
}

// Evicting reports whether the holder is evicted, and its last writes may still be on their way.
func (v *Volume) Evicting() bool { return slices.Contains(v.Attachment.Evicted, v.Attachment.Holder) }

// Attendance is what one node knows of a volume's initiators.
type Attendance struct {
	Node string
	// Present has the initiator of each session there, oldest first.
	Present []string
	// Done is the initiator whose last session there has logged out, if any.
	Done string
}

// Attend gives a free exclusive volume to the first initiator that is present,
// and frees it when its holder is done on every node.
func (t *Tx) Attend(v Volume, here Attendance) {
	if !v.Exclusive() {
		return
	}
	old, a := v.Attachment, &v.Attachment
	if first := slices.IndexFunc(here.Present, func(initiator string) bool { return v.Refusal(initiator) == nil }); first >= 0 {
		a.Holder = here.Present[first]
	}
	a.Paths = map[string]uint64{}
	for name, epoch := range old.Paths {
		if node := t.Nodes[name]; name != here.Node && node.Live && node.Epoch == epoch {
			a.Paths[name] = epoch
		}
	}
	if a.Holder != "" && slices.Contains(here.Present, a.Holder) {
		a.Paths[here.Node] = t.Nodes[here.Node].Epoch
	}
	if here.Done == a.Holder && len(a.Paths) == 0 && !v.Evicting() {
		a.Holder = ""
	}
	if a.Holder != old.Holder || !maps.Equal(a.Paths, old.Paths) {
		t.PutVolume(v)
	}
}

// Evict keeps an initiator out of the volume. If it is the holder, FinishEviction must follow.
func (t *Tx) Evict(v Volume, initiator string) error {
	switch evicted := v.Attachment.Evicted; {
	case initiator == "" || slices.Contains(evicted, initiator):
	case len(evicted) >= maxEvicted:
		return fmt.Errorf("volume %s keeps %d evicted initiators out, which is the limit; let one that is gone for good in again with `cardd volume admit`", v.Name, maxEvicted)
	default:
		v.Attachment.Evicted = append(slices.Clone(evicted), initiator)
		t.PutVolume(v)
	}
	return nil
}

// FinishEviction frees the volume of an evicted holder, of which no write can land any more.
func (t *Tx) FinishEviction(v Volume, holder string) {
	if v.Evicting() && v.Attachment.Holder == holder {
		v.Attachment.Holder, v.Attachment.Paths = "", nil
		t.PutVolume(v)
	}
}

// Readmit undoes Evict.
func (t *Tx) Readmit(v Volume, initiator string) {
	if i := slices.Index(v.Attachment.Evicted, initiator); i >= 0 {
		v.Attachment.Evicted = slices.Delete(slices.Clone(v.Attachment.Evicted), i, i+1)
		t.PutVolume(v)
	}
}
