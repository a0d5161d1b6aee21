package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"pgregory.net/rapid"
)

func encoded(t *rapid.T, s *State) []byte {
	data, err := s.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestChangeReproducesTheView(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state := Empty()
		for range rapid.IntRange(1, 5).Draw(t, "transactions") {
			before, tx := encoded(t, state), Begin(state)
			for range rapid.IntRange(0, 12).Draw(t, "edits") {
				key, n := rapid.SampledFrom([]string{"a", "b", "<é>"}).Draw(t, "key"), rapid.Int64().Draw(t, "n")
				edits := []func(){
					func() { tx.PutNode(Node{Name: key, Epoch: uint64(n)}) }, func() { tx.DeleteNode(key) },
					func() { tx.PutVolume(Volume{Name: key, ID: key, Size: n}) }, func() { tx.DeleteVolume(key) },
					func() { tx.PutLayer(Layer{ID: key, Size: n}) }, func() { tx.DeleteLayer(key) },
					func() { tx.PutBlob(key, []byte{byte(n)}) }, func() { tx.PutBlob(key, nil) }, func() { tx.DeleteBlob(key) },
					func() { tx.PutOwnership(key, Ownership{Term: uint64(n)}) }, func() { tx.DeleteSnapshot(tx.Volumes[key], fmt.Sprint(n%2)) },
					func() {
						if v, exists := tx.Volumes[key]; exists {
							tx.PutSnapshot(v, Snapshot{Name: fmt.Sprint(n % 2), Layer: key, Size: n})
						}
					},
					func() { tx.SetClusterID(key) }, func() { tx.SetFormat(2) },
				}
				edits[rapid.IntRange(0, len(edits)-1).Draw(t, "edit")]()
			}
			data, err := tx.Change().Encode()
			if err != nil {
				t.Fatal(err)
			}
			change, err := DecodeChange(data)
			if err != nil {
				t.Fatal(err)
			}
			next, _ := state.Apply(change)
			if _, again := next.Apply(change); again {
				t.Fatal("the change applied twice")
			}
			tx.Revision, tx.Edition = tx.Revision+1, next.Edition
			if !bytes.Equal(encoded(t, next), encoded(t, tx.State)) || !bytes.Equal(encoded(t, state), before) {
				t.Fatalf("view %+v, applied %+v, base %+v", tx.State, next, state)
			}
			if state, err = DecodeState(encoded(t, next)); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestNewerFormatIsRefused(t *testing.T) {
	state, _ := (&State{Format: NewestFormat + 1}).Encode()
	change, _ := (&Change{Format: NewestFormat + 1}).Encode()
	_, stateErr := DecodeState(state)
	_, changeErr := DecodeChange(change)
	if !errors.Is(stateErr, ErrNewerFormat) || !errors.Is(changeErr, ErrNewerFormat) {
		t.Fatal(stateErr, changeErr)
	}
}

func TestEveryFlippedBitIsDamage(t *testing.T) {
	tx := Begin(Empty())
	tx.SetFormat(2)
	tx.PutLayer(Layer{ID: "top", Parent: "base"})
	data, err := tx.Change().Encode()
	if err != nil {
		t.Fatal(err)
	}
	for bit := range 8 * len(data) {
		flipped := bytes.Clone(data)
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := DecodeChange(flipped); !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: %v", bit, err)
		}
	}
}

func TestProfilesAreBoundedTogether(t *testing.T) {
	tx := Begin(Empty())
	for _, layer := range []string{"a", "b", "c", "a"} {
		tx.PutProfile(ProfileKey(layer), make([]byte, maxProfileBytes/2))
	}
	if len(tx.Blobs) != 2 || tx.Blobs[ProfileKey("c")] != nil {
		t.Fatalf("%d profiles are kept", len(tx.Blobs))
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("S\x01"+`{"nodes":null}`), []byte("C\x01"+`{"nodes":{"a":{"port":1}},"blobs":{"b":null}}`))
	f.Add([]byte("S\x01"+`{"volumes":{"a":{"id":"1","snapshots":[{"name":"x","layer":"l"}]}}}`), []byte("C\x01"+`{"volumes":{"a":null},"owners":{"a":{}},"snapshots":[{}]}`))
	f.Fuzz(func(t *testing.T, stateData, changeData []byte) {
		state, stateErr := DecodeState(stateData)
		change, changeErr := DecodeChange(changeData)
		if stateErr != nil || changeErr != nil {
			return
		}
		if next, ok := state.Apply(change); ok != (next.Revision == state.Revision+1) {
			t.Fatalf("applied %v, revision %d to %d", ok, state.Revision, next.Revision)
		}
	})
}
