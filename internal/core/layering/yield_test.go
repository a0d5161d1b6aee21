package layering

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
)

func TestAYieldHasOnlyTheMergeThatFollows(t *testing.T) {
	for _, created := range []bool{false, true} {
		for _, kept := range []bool{false, true} {
			tx := catalog.Begin(catalog.Empty())
			tx.SetFormat(catalog.NewestFormat)
			tx.PutLayer(catalog.Layer{ID: "base", Backend: "/db.img", Format: catalog.Raw, Sealed: true, Created: created})
			tx.PutLayer(catalog.Layer{ID: "mid", Backend: "/mid", Parent: "base", Format: catalog.Qcow2, Sealed: true, Created: true})
			tx.PutLayer(catalog.Layer{ID: "top", Backend: "/top", Parent: "mid", Format: catalog.Qcow2, Created: true})
			db := catalog.Volume{Name: "db", ID: "1", Top: "top", Origin: "/db.img"}
			tx.PutVolume(db)
			tx.PutSnapshot(db, catalog.Snapshot{Name: "one", Layer: "base"})
			tx.PutSnapshot(db, catalog.Snapshot{Name: "two", Layer: "mid"})
			if kept {
				tx.DeleteVolumeOnly("db")
			}
			promised := Yields(tx.State, []string{"base"})[0].Merged.ID == "mid"
			tx.DeleteSnapshot(db, "one")
			if want := created || !kept; promised != want || (len(Pending(tx.State)) > 0) != want {
				t.Errorf("created %v, kept %v: promised %v, pending %+v", created, kept, promised, Pending(tx.State))
			}
		}
	}
}
