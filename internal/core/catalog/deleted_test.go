package catalog

import (
	"fmt"
	"slices"
	"testing"
)

// family has db on a-b-c-top with snapshots of a, b and c, and vm over b.
func family() *Tx {
	tx := Begin(Empty())
	tx.SetFormat(2)
	for id, parent := range map[string]string{"a": "", "b": "a", "c": "b", "top": "c", "vm": "b"} {
		tx.PutLayer(Layer{ID: id, Parent: parent, Backend: id})
	}
	db := Volume{Name: "db", ID: "1", Top: "top"}
	tx.PutVolume(db)
	tx.PutSnapshot(db, Snapshot{Name: "a", Layer: "a"})
	tx.PutSnapshot(db, Snapshot{Name: "b", Layer: "b", Clone: "2"})
	tx.PutSnapshot(db, Snapshot{Name: "c", Layer: "c"})
	tx.PutVolume(Volume{Name: "vm", ID: "2", Top: "vm", Source: "db@b", SourceID: "1", Base: "b"})
	return tx
}

// stored takes a change, and then the state, through their encodings.
func stored(t *testing.T, before *State, tx *Tx) *State {
	t.Helper()
	encoded, err := tx.Change().Encode()
	if err != nil {
		t.Fatal(err)
	}
	change, err := DecodeChange(encoded)
	if err != nil {
		t.Fatal(err)
	}
	after, _ := before.Apply(change)
	if encoded, err = after.Encode(); err == nil {
		after, err = DecodeState(encoded)
	}
	if err != nil {
		t.Fatal(err)
	}
	return after
}

func TestADeletedVolumeGoesWithItsLastSnapshot(t *testing.T) {
	state := stored(t, Empty(), family())
	for i, step := range []func(*Tx){
		func(tx *Tx) { tx.DeleteVolumeOnly("db") },
		func(tx *Tx) { tx.PutVolume(Volume{Name: "db", ID: "3", Top: "c"}) },
		func(tx *Tx) { tx.DeleteVolume("db") },
		func(tx *Tx) { tx.DeleteSnapshot(tx.Deleted["1"], "a") },
		func(tx *Tx) { tx.DeleteSnapshot(tx.Deleted["1"], "c") },
	} {
		tx := Begin(state)
		step(tx)
		state = stored(t, state, tx)
		if v, _, found := state.FindSnapshot("db", "b"); !found || !v.Deleted() || state.SourceDeleted(state.Volumes["vm"]) || state.ClonesOf(state.Volumes["db"]) != nil {
			t.Fatalf("after step %d: %+v", i, state)
		}
	}
	tx := Begin(state)
	tx.DeleteVolume("vm")
	if state = stored(t, state, tx); len(state.Deleted)+len(state.Snapshots) > 0 || len(state.Unused()) != 5 {
		t.Errorf("left %+v", state)
	}
}

func TestAnOldCloneFollowsARename(t *testing.T) {
	tx := family()
	tx.PutVolume(Volume{Name: "old", ID: "3", Top: "a", Source: "db@a", Base: "a"})
	tx.PutVolume(Volume{Name: "other", ID: "4", Top: "a", Source: "db2@a", Base: "a"})
	tx.RenameVolume(tx.Volumes["db"], "shop")
	state := stored(t, Empty(), tx)
	if got := state.ClonesOf(state.Volumes["shop"]); !slices.Equal(got, []string{"old", "vm"}) || state.Volumes["old"].Source != "shop@a" || state.Volumes["other"].Source != "db2@a" {
		t.Errorf("got %v of %+v", got, state.Volumes)
	}
}

func TestYields(t *testing.T) {
	tx := family()
	expect := func(layer, want string) {
		t.Helper()
		y, dropped := tx.Yields()(layer), ""
		for _, l := range y.Dropped {
			dropped += l.ID
		}
		if got := fmt.Sprintf("drop %s, merge %s", dropped, y.Merged.ID); got != want {
			t.Errorf("%s: %s, want %s", layer, got, want)
		}
	}
	expect("a", "drop , merge b")
	expect("b", "drop , merge ")
	expect("c", "drop , merge top")
	tx.PutVolume(Volume{Name: "reader", ID: "3", Top: "a"})
	expect("a", "drop , merge ")
	tx.DeleteVolumeOnly("db")
	expect("c", "drop c, merge ")
	tx.DeleteSnapshotFor("1", "2")
	expect("c", "drop c, merge vm")
	tx.DeleteVolume("vm")
	expect("c", "drop cb, merge ")
}

func TestABarEndsWithItsNodesLease(t *testing.T) {
	tx := family()
	tx.PutBar("1", Bar{ID: "x", Node: "n", Epoch: 5})
	tx.LiftBar("1", "another")
	for _, node := range []Node{{Epoch: 5, Live: true}, {Epoch: 5}, {Epoch: 6, Live: true}} {
		node.Name = "n"
		tx.PutNode(node)
		if _, holds := tx.BarOn("1"); holds != (node.Live && node.Epoch == 5) {
			t.Errorf("under %+v it holds: %t", node, holds)
		}
	}
}
