package layering

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
)

// sample has the volume db on top, mid and base, a snapshot at mid, and a clone of that.
func sample() *catalog.Tx {
	tx := catalog.Begin(catalog.Empty())
	for id, parent := range map[string]string{"top": "mid", "mid": "base", "base": "", "clone": "mid"} {
		tx.PutLayer(catalog.Layer{ID: id, Parent: parent})
	}
	db := catalog.Volume{Name: "db", ID: "1", Top: "top"}
	tx.PutVolume(db)
	tx.PutSnapshot(db, catalog.Snapshot{Name: "monday", Layer: "mid"})
	tx.PutVolume(catalog.Volume{Name: "vm", ID: "2", Top: "clone", Source: "db@monday", Base: "mid"})
	return catalog.Begin(tx.State)
}

// Changes of many volumes share a transaction, so none may leave half of its work there.
func TestAChangeThatFailsChangesNothing(t *testing.T) {
	chain, other := sample().Chain("top"), sample().Chain("clone")
	stale := sample().Chain("top")
	stale[1].Fingerprint = "replaced"
	for _, change := range []Change{
		Snapshot{Top: catalog.Layer{ID: "new", Parent: "mid"}}, Cover{Top: catalog.Layer{ID: "new", Parent: "mid"}},
		Uncover{Layers: other}, Absorb{Layers: stale, Depth: 1}, Return{Closed: chain[1], ID: "new"},
	} {
		if tx := sample(); change.Apply(tx, tx.Volumes["db"]) == nil || !tx.Change().Empty() {
			t.Errorf("%#v made %+v", change, tx.Change())
		}
	}
}

func TestACoveredLayerIsNotSharedUntilItIsUncovered(t *testing.T) {
	tx := sample()
	snapshot := func() error {
		db := tx.Volumes["db"]
		return Snapshot{Name: "tuesday", Top: catalog.Layer{ID: "next", Parent: db.Top}}.Apply(tx, db)
	}
	if err := (Cover{Top: catalog.Layer{ID: "new", Parent: "top"}}).Apply(tx, tx.Volumes["db"]); err != nil || !Unsettled(tx.Chain("new")) || snapshot() == nil {
		t.Fatalf("covered with %v: %+v", err, tx.Chain("new"))
	}
	if err := (Uncover{Layers: tx.Chain("new")}).Apply(tx, tx.Volumes["db"]); err != nil || snapshot() != nil || !tx.Layers["top"].Sealed {
		t.Fatalf("uncovered with %v: %+v", err, tx.Chain("top"))
	}
}
