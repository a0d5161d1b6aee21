// Package catalog is the cluster's agreed state: nodes, volumes, snapshots and layers.
// The JSON names of these records are a stored format.
package catalog

import (
	"github.com/cardd/cardd/conf"
)

// State is the catalog at one revision. A published State never changes, so
// readers need no lock; slices and pointers in its records are shared.
type State struct {
	Revision uint64 `json:"revision"`
	// Format is what the cluster has agreed to store and send; 0 stands for 1.
	Format int `json:"format,omitempty"`
	// ClusterID is random, and set when the cluster first forms.
	ClusterID string            `json:"cluster_id"`
	Nodes     map[string]Node   `json:"nodes"`
	Volumes   map[string]Volume `json:"volumes"`
	Layers    map[string]Layer  `json:"layers"`
	// Snapshots are filed under their volume's ID, which unlike its name is
	// never changed or used again.
	Snapshots map[string][]Snapshot `json:"snapshots,omitempty"`
	// Deleted has, by ID, the volumes of which only snapshots are left. Format 2.
	Deleted map[string]Volume `json:"deleted,omitempty"`
	// Blobs holds small records that other packages encode, under keys such as
	// "profile/LAYER" and "journal/VOLUME-ID".
	Blobs map[string][]byte `json:"blobs"`

	Edition Edition `json:"edition,omitzero"`
}

// Upgraded reports whether every node reads format 2. Until then no record may
// use a field that format 1 lacks, since an older node would drop it.
func (s *State) Upgraded() bool { return s.Format >= 2 }

// Layer is one backing object.
type Layer struct {
	ID      string `json:"id"`
	Backend string `json:"backend"`
	Format  string `json:"format"`
	// Parent is the ID of the layer beneath, if any.
	Parent   string `json:"parent,omitempty"`
	Size     int64  `json:"size"`
	Sealed   bool   `json:"sealed,omitempty"`
	DiskNode string `json:"disk_node,omitempty"`
	// Fingerprint identifies a sealed layer's content.
	Fingerprint string `json:"fingerprint,omitempty"`
	// Created marks a file that cardd made, and so may remove.
	Created bool `json:"created,omitempty"`
	// Merging marks a sealed layer whose file a merge is changing, in ways that
	// no reader of it sees. Its Fingerprint says nothing meanwhile.
	Merging bool `json:"merging,omitempty"`
	// Merger is who may write it then. Format 2.
	Merger Merger `json:"merger,omitzero"`
	// Misnamed marks a layer whose header names a former file of its parent. Format 2.
	Misnamed bool `json:"misnamed,omitempty"`
	// Unsettled marks a former top that a late write of a lost owner may still
	// reach. It is not cached or shared, and becomes the top again once its
	// lock is won. Format 2.
	Unsettled bool `json:"unsettled,omitempty"`
	// Returning says that a merge has unsettled it, and no lost owner. Format 2.
	Returning bool `json:"returning,omitempty"`
	// Returned marks a top whose file has been a sealed layer. Format 2.
	Returned bool `json:"returned,omitempty"`
	// Pool is the ID of the pool that holds the layer as Name. Backend is then
	// only where it was last seen. Format 2.
	Pool  string `json:"pool,omitempty"`
	Name  string `json:"name,omitempty"`
	Stamp Stamp  `json:"stamp,omitzero"`
}

// Merger is a node's right to write a sealed layer, while its lease of Epoch lasts.
type Merger struct {
	Node  string `json:"node"`
	Epoch uint64 `json:"epoch"`
	// With is the parent or the child that it merges the layer with, if any.
	With string `json:"with,omitempty"`
}

// Stamp tells a layer from whatever else may stand at its path. Format 2.
type Stamp struct {
	// Taken is set in every stamp, since any other field may be unknown.
	Taken bool `json:"taken,omitempty"`
	// Object is the identity of the file or device.
	Object string `json:"object,omitempty"`
	// Home changes when the layer's directory is copied or restored whole.
	Home string `json:"home,omitempty"`
	// Mark is the least that the record beside the layer says, unless that
	// directory is an older copy.
	Mark uint64 `json:"mark,omitempty"`
	// Cover is the ID of the layer that was last laid over this one.
	Cover string `json:"cover,omitempty"`
	// Written is where in its file the layer was last written.
	Written int64 `json:"written,omitempty"`
	// Rest describes the content for as long as nobody writes it.
	Rest Rest `json:"rest,omitzero"`
	// Digest is the SHA-256 of a sealed layer, once it has been verified.
	Digest string `json:"digest,omitempty"`
	// Spoilt says that the last verification found other bytes.
	Spoilt bool `json:"spoilt,omitempty"`
	// Merged is the offset up to which the merge that writes the layer is durably done.
	Merged int64 `json:"merged,omitempty"`
}

// Rest is what a layer looked like when it was closed in order.
type Rest struct {
	Size    int64  `json:"size,omitempty"`
	Samples string `json:"samples,omitempty"`
	// Modified is the fingerprint of a file: its size and modification time.
	Modified string `json:"modified,omitempty"`
}

// DeclaredKeys begins those keys of Volume.Declared that are no node's name.
const DeclaredKeys = "keys/"

// Volume is a chain of layers, served as one LUN.
type Volume struct {
	Name string `json:"name"`
	// ID is 32 random hex digits: the LUN's identity on every node.
	ID         string        `json:"id"`
	Top        string        `json:"top"`
	Size       int64         `json:"size"`
	SectorSize int           `json:"sector_size"`
	ReadOnly   bool          `json:"read_only,omitempty"`
	Settings   conf.Settings `json:"settings"`
	// Origin is the backend that the volume was made with. It stays when a
	// snapshot gives the volume a new top.
	Origin string `json:"origin"`
	// Source is the VOLUME or VOLUME@SNAPSHOT that it was cloned from. That may
	// be deleted by now, and its name be another's.
	Source string `json:"source,omitempty"`
	// SourceID is the ID of the volume in Source. Format 2.
	SourceID string `json:"source_id,omitempty"`
	// FormerName is the one that it was last renamed from. Format 2.
	FormerName string `json:"former_name,omitempty"`
	// Base is the layer that it was cloned from, which names its boot profile.
	Base string `json:"base,omitempty"`
	// Restored is the backup that it was made from. Format 2.
	Restored Restored `json:"restored,omitzero"`
	// Flattening says that its owner is to copy all its lower layers into its top. Format 2.
	Flattening bool `json:"flattening,omitempty"`
	// Declared is a digest of the settings as each node's config file last
	// stated them, so that an unchanged file does not undo a later change. Under
	// "keys/DIGEST" it has a digest of each key of that declaration.
	Declared map[string]string `json:"declared,omitempty"`
	// Reservations is the SCSI unit's encoded persistent state.
	Reservations []byte     `json:"reservations,omitempty"`
	Attachment   Attachment `json:"attachment,omitzero"`

	Ownership
}

// HasJournal reports whether the volume's next term has a journal to take over.
func (s *State) HasJournal(v Volume) bool { return len(s.Blobs["journal/"+v.ID]) > 0 }

// VolumeByID finds a volume that is not deleted. It is quick if that still has name.
func (s *State) VolumeByID(id, name string) (Volume, bool) {
	if v, exists := s.Volumes[name]; exists && v.ID == id {
		return v, true
	}
	for _, v := range s.Volumes {
		if v.ID == id {
			return v, true
		}
	}
	return Volume{}, false
}
