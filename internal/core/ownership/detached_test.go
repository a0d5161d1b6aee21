package ownership

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
)

// closing takes a barred volume through a succession, up to its commit.
func closing(t *testing.T, next Succession) *bench {
	b := serving(t, false)
	b.change(func(tx *catalog.Tx) {
		tx.PutBar("ab", catalog.Bar{ID: "bar", Node: "b", Epoch: 1})
		tx.PutLayer(catalog.Layer{ID: "old"})
		tx.PutSnapshot(tx.Volumes["db"], catalog.Snapshot{Name: "s", Layer: "old"})
	})
	b.expect(Hold{}, "Held: Answer")
	b.expect(EndTerm{next}, "Securing: Secure")
	b.expect(Done{}, "Closing: Close")
	b.expect(Done{Closed: &Closed{Handover: &Handover{}}}, "Committing: Commit")
	return b
}

func TestARollbackNeedsItsBarItsSnapshotAndNoJournal(t *testing.T) {
	rollback := &layering.Rollback{Bar: "bar", Snapshot: "s", Over: catalog.Layer{ID: "old"}, Top: catalog.Layer{ID: "new", Backend: "/pool/new", Parent: "old"}}
	for name, obstacle := range map[string]func(*catalog.Tx){
		"a lapsed bar": func(tx *catalog.Tx) { tx.PutNode(catalog.Node{Name: "b", Epoch: 1}) },
		"another bar":  func(tx *catalog.Tx) { tx.PutBar("ab", catalog.Bar{ID: "later", Node: "b", Epoch: 1}) },
		"no snapshot":  func(tx *catalog.Tx) { tx.DeleteSnapshot(tx.Volumes["db"], "s") },
		"a journal":    func(tx *catalog.Tx) { tx.PutBlob("journal/ab", []byte{1}) },
	} {
		b := closing(t, Succession{To: "a", Rollback: rollback})
		b.change(obstacle)
		tx := catalog.Begin(b.state)
		err := b.last[0].(Commit).Edit.Apply(tx)
		if err == nil || !tx.Change().Empty() {
			t.Fatalf("it went past %s", name)
		}
		b.expect(Done{Err: err}, "Renewing: Remove Answer Commit")
	}
	b := closing(t, Succession{To: "a", Rollback: rollback})
	b.commit()
	if _, barred := b.state.BarOn("ab"); barred || b.state.Volumes["db"].Top != "new" {
		t.Errorf("got %+v", b.state)
	}
}

func TestARenamedVolumeIsAnotherMachines(t *testing.T) {
	b := closing(t, Succession{To: "a", Rename: &layering.Rename{Bar: "bar", Name: "shop"}})
	if b.commit(); b.state.Volumes["shop"].Term != 2 {
		t.Fatalf("got %+v", b.state.Volumes)
	}
	b.expect(Retire{}, "Committing")
	b.change(func(tx *catalog.Tx) { tx.RenameVolume(tx.Volumes["shop"], "db") })
	b.expect(Done{}, "Idle: Answer")
}
