package catalog

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// The records of the first release, as far as volumes go.
type (
	firstVolume struct {
		Name       string     `json:"name"`
		ID         string     `json:"id"`
		Top        string     `json:"top"`
		Size       int64      `json:"size"`
		SectorSize int        `json:"sector_size"`
		Settings   struct{}   `json:"settings"`
		Snapshots  []Snapshot `json:"snapshots,omitempty"`
		Origin     string     `json:"origin"`
		Owner      string     `json:"owner,omitempty"`
		Term       uint64     `json:"term,omitempty"`
	}
	firstRecord struct {
		Base      uint64                  `json:"base,omitempty"`
		ID        uint64                  `json:"id,omitempty"`
		Revision  uint64                  `json:"revision,omitempty"`
		ClusterID string                  `json:"cluster_id,omitempty"`
		Nodes     map[string]any          `json:"nodes,omitempty"`
		Volumes   map[string]*firstVolume `json:"volumes"`
		Layers    map[string]any          `json:"layers,omitempty"`
		Blobs     map[string]any          `json:"blobs,omitempty"`
	}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func readAsFirstRelease(t *rapid.T, data []byte) firstRecord {
	record := firstRecord{Volumes: map[string]*firstVolume{}}
	decoder := json.NewDecoder(bytes.NewReader(data[2:]))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&record); err != nil || data[1] != 1 {
		t.Fatalf("%q: %v", data, err)
	}
	return record
}

// editBoth makes one edit through tx, and the same as the first release would.
func editBoth(t *rapid.T, tx *Tx, volumes map[string]*firstVolume) {
	name := rapid.SampledFrom([]string{"a", "b"}).Draw(t, "volume")
	snapshot := Snapshot{Name: rapid.SampledFrom([]string{"x", "y", "z"}).Draw(t, "snapshot"), Layer: NewID()}
	record, exists := tx.Volumes[name]
	var first firstVolume
	if exists {
		first = *volumes[name]
		first.Snapshots = slices.Clone(first.Snapshots)
	}
	volumes[name] = &first
	at := slices.IndexFunc(first.Snapshots, func(s Snapshot) bool { return s.Name == snapshot.Name })
	switch edit := rapid.IntRange(0, 7).Draw(t, "edit"); {
	case !exists || edit == 0:
		first = firstVolume{Name: name, ID: NewID()}
		tx.PutVolume(Volume{Name: name, ID: first.ID})
	case edit == 1:
		delete(volumes, name)
		tx.DeleteVolume(name)
	case edit == 2:
		first.Size, record.Size = first.Size+1, record.Size+1
		tx.PutVolume(record)
	case edit == 3:
		first.Owner, first.Term = snapshot.Name, first.Term+1
		record.Assign(Node{Name: snapshot.Name}, false)
		tx.PutOwnership(name, record.Ownership)
	case edit == 4:
		first.Snapshots = slices.DeleteFunc(first.Snapshots, func(s Snapshot) bool { return s.Name == snapshot.Name })
		tx.DeleteSnapshot(record, snapshot.Name)
	case at >= 0:
		first.Snapshots[at] = snapshot
		tx.PutSnapshot(record, snapshot)
	default:
		first.Snapshots = append(first.Snapshots, snapshot)
		tx.PutSnapshot(record, snapshot)
	}
	if len(first.Snapshots) == 0 {
		first.Snapshots = nil
	}
}

func TestTheFirstReleaseAndThisOneFollowEachOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state, want, theirs := Empty(), map[string]*firstVolume{}, map[string]*firstVolume{}
		for range rapid.IntRange(1, 8).Draw(t, "transactions") {
			tx, before := Begin(state), maps.Clone(want)
			for range rapid.IntRange(1, 6).Draw(t, "edits") {
				editBoth(t, tx, want)
			}
			ours := must(tx.Change().Encode())
			for name, v := range readAsFirstRelease(t, ours).Volumes {
				if theirs[name] = v; v == nil {
					delete(theirs, name)
				}
			}
			sent := firstRecord{Base: state.Revision, Volumes: maps.Clone(want)}
			for name := range before {
				sent.Volumes[name] = want[name]
			}
			maps.DeleteFunc(sent.Volumes, func(name string, v *firstVolume) bool { return v == before[name] })
			stored := firstRecord{Revision: state.Revision + 1, Volumes: want}

			next, _ := state.Apply(tx.Change())
			fromOurs, _ := state.Apply(must(DecodeChange(ours)))
			fromTheirs, _ := state.Apply(must(DecodeChange(append([]byte("C\x01"), must(json.Marshal(sent))...))))
			loaded := must(DecodeState(append([]byte("S\x01"), must(json.Marshal(stored))...)))
			for _, s := range []*State{next, fromOurs, fromTheirs, loaded} {
				if !reflect.DeepEqual(s.Volumes, tx.Volumes) || !reflect.DeepEqual(s.Snapshots, tx.Snapshots) {
					t.Fatalf("got %+v, want %+v", s, tx.State)
				}
			}
			if !reflect.DeepEqual(theirs, want) || !reflect.DeepEqual(readAsFirstRelease(t, encoded(t, next)).Volumes, want) {
				t.Fatalf("the first release misreads %q or %q", ours, encoded(t, next))
			}
			state = next
		}
	})
}

func TestAChangeCarriesOnlyItsOwnRecord(t *testing.T) {
	volume := Volume{Name: "db", ID: "id", Origin: "origin"}
	tx := Begin(Empty())
	tx.SetFormat(2)
	tx.PutVolume(volume)
	tx.PutSnapshot(volume, Snapshot{Name: "monday", Layer: "l"})
	for _, edit := range []func(*Tx){
		func(tx *Tx) { tx.PutOwnership("db", Ownership{Owner: "a", Term: 2}) },
		func(tx *Tx) { tx.PutSnapshot(volume, Snapshot{Name: "tuesday", Layer: "m"}) },
	} {
		next := Begin(tx.State)
		edit(next)
		if data := string(must(next.Change().Encode())); strings.Contains(data, "origin") || strings.Contains(data, "monday") {
			t.Errorf("%q", data)
		}
	}
}

func TestFormat1RefusesASnapshotWithoutItsVolume(t *testing.T) {
	tx := Begin(Empty())
	tx.PutSnapshot(Volume{ID: "gone"}, Snapshot{Name: "x", Layer: "l"})
	_, changeErr := tx.Change().Encode()
	_, stateErr := tx.Encode()
	if !errors.Is(changeErr, errStraySnapshot) || !errors.Is(stateErr, errStraySnapshot) {
		t.Fatal(changeErr, stateErr)
	}
}
