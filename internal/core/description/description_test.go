package description

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
)

const fixture = "../../../tests/fixtures/v2/pool.volumes"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func id(name string) string { return digest(name) + digest(name) }

// history is a catalog that changes as a cluster's does.
type history struct {
	*catalog.State
	t       testing.TB
	changes uint64
}

func newHistory(t testing.TB, cluster string) *history {
	h := &history{State: catalog.Empty(), t: t}
	return h.do(func(tx *catalog.Tx) {
		tx.SetClusterID(cluster)
		tx.SetFormat(2)
		tx.PutPool("p", "/pool")
	})
}

func (h *history) do(change func(*catalog.Tx)) *history {
	tx := catalog.Begin(h.State)
	change(tx)
	h.changes++
	tx.Change().ID = h.changes
	h.State, _ = h.Apply(tx.Change())
	return h
}

// backup goes on with changes of its own.
func (h *history) backup() *history { return &history{h.State, h.t, h.changes + 1000} }

func layerNamed(name, parent string) catalog.Layer {
	return catalog.Layer{ID: id(name), Parent: parent, Backend: "/pool/" + name, Pool: "p", Name: name, Format: catalog.Qcow2, Size: 1 << 20, Created: true}
}

func (h *history) create(name string, settings conf.Settings) *history {
	return h.do(func(tx *catalog.Tx) {
		top := layerNamed(name, "")
		top.ID = id(tx.ClusterID + name)
		tx.PutLayer(top)
		tx.PutVolume(catalog.Volume{Name: name, ID: id("volume" + top.ID), Top: top.ID, Size: top.Size, SectorSize: 512, Origin: top.Backend, Settings: settings})
	})
}

func (h *history) snapshot(volume, name string) *history {
	return h.do(func(tx *catalog.Tx) {
		v := tx.Volumes[volume]
		must(h.t, layering.Snapshot{Name: name, Created: time.Unix(1e9, 0).UTC(), Top: layerNamed(volume+"-"+name, v.Top)}.Apply(tx, v))
	})
}

// describe is what the catalog writes to a pool that has found.
func (h *history) describe(found *Description) *Description {
	generation, heritage := Inherit(h.State, found)
	stored, err := Description{Of(h.State, generation), heritage}.Encode()
	must(h.t, err)
	d, err := Decode(stored)
	must(h.t, err)
	return d
}

func (h *history) adopt(p Part, names ...string) (err error) {
	h.do(func(tx *catalog.Tx) {
		for _, name := range names {
			err = errors.Join(err, p.Into(tx).Add(name))
		}
	})
	return err
}

var guarded = conf.Settings{Write: "back", CHAP: &conf.CHAP{User: "u", Secret: "first-secret", MutualUser: "m", MutualSecret: "other-secret"}}

func sample(t testing.TB) *history {
	return newHistory(t, "old").create("db", guarded).snapshot("db", "s").create("web", conf.Settings{})
}

func inherited(d *Description) (names []string) {
	for _, p := range d.Heritage {
		names = append(names, p.Names()...)
	}
	return names
}

func TestFixtureOpens(t *testing.T) {
	want := newHistory(t, "new").create("later", conf.Settings{}).describe(sample(t).describe(nil))
	stored, err := os.ReadFile(fixture)
	must(t, err)
	got, err := Decode(stored)
	if must(t, err); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestNothingHelpsToGuessASecret(t *testing.T) {
	h := sample(t).do(func(tx *catalog.Tx) {
		v := tx.Volumes["db"]
		v.Declared = map[string]string{"a": "whole-a", "keys/whole-a": "chap=hashed write=w", "b": "unitemized", "c": "plain", "keys/plain": "write=w"}
		v.Reservations = []byte("key")
		tx.PutVolume(v)
	})
	v := h.describe(nil).Own.Volumes["db"]
	text := fmt.Sprint(v, *v.Settings.CHAP)
	for _, secret := range []string{"-secret", "whole-a", "hashed", "unitemized"} {
		if strings.Contains(text, secret) {
			t.Errorf("%s has %q", text, secret)
		}
	}
	if !catalog.LacksSecret(v.Settings.CHAP) || v.Reservations != nil || v.Declared["c"] != "plain" || v.Declared["keys/"+v.Declared["a"]] != "write=w" {
		t.Errorf("got %s", text)
	}
	if catalog.LacksSecret(h.Volumes["db"].Settings.CHAP) {
		t.Error("the catalog lost its secret")
	}
}

func TestOwnersAndStampsMakeNoEdition(t *testing.T) {
	h := sample(t)
	before := h.Edition.Number
	h.do(func(tx *catalog.Tx) {
		v := tx.Volumes["db"]
		top := tx.Layers[v.Top]
		v.Reservations, v.Term, top.Stamp.Mark = []byte{1}, 7, 14
		tx.PutVolume(v)
		tx.PutLayer(top)
		tx.PutOwnership("web", catalog.Ownership{Owner: "a"})
		tx.PutBlob("journal/x", nil)
		tx.PutNode(catalog.Node{Name: "a"})
	})
	if h.Edition.Number != before || h.snapshot("web", "s").Edition.Number != before+1 {
		t.Errorf("edition %d after %d", h.Edition.Number, before)
	}
}

func TestNewestWinsAcrossClusters(t *testing.T) {
	old := sample(t).describe(nil)
	next := newHistory(t, "new").describe(old)
	first, _ := old.Encode()
	second, _ := next.Encode()
	torn := bytes.Clone(second)
	torn[13]++
	for _, copies := range [][][]byte{{first, second, torn}, {torn, second, first}} {
		got, damaged, err := Newest(copies)
		if must(t, err); got.Own.Cluster != "new" || got.Own.Edition >= old.Own.Edition || damaged != 1 {
			t.Errorf("got %+v and %d damaged", got.Own, damaged)
		}
	}
	later := append([]byte(magic), 0, 0, 0, version+1)
	if _, _, err := Newest([][]byte{first, be.AppendUint32(later, crc32.Checksum(later, castagnoli))}); !errors.Is(err, ErrNewer) {
		t.Errorf("got %v", err)
	}
}

func TestHeritageLastsUntilEachVolumeIsAdopted(t *testing.T) {
	second := newHistory(t, "second").create("own", conf.Settings{}).describe(sample(t).describe(nil))
	h := newHistory(t, "third")
	d := h.describe(second)
	if got := fmt.Sprint(inherited(d)); got != "[own db web]" {
		t.Fatalf("got %s", got)
	}
	oldest := d.Heritage[1]
	must(t, h.adopt(oldest, "db"))
	h.do(func(tx *catalog.Tx) { tx.DeleteVolume("db") })
	must(t, h.adopt(oldest, "db", "web"))
	if _, back := h.Volumes["db"]; back || fmt.Sprint(inherited(h.describe(d))) != "[own]" {
		t.Errorf("got %v, and the deleted volume back: %v", inherited(h.describe(d)), back)
	}
}

func TestRestoredCatalogIsNoticedEvenAfterMoreChanges(t *testing.T) {
	h := sample(t)
	restored := h.backup().create("x", conf.Settings{}).create("y", conf.Settings{})
	d := restored.describe(h.snapshot("db", "t").describe(nil))
	if got := fmt.Sprint(inherited(d)); got != "[db]" {
		t.Fatalf("got %s", got)
	}
	top, outdated := d.Heritage.Outdates(restored.State, restored.Volumes["db"])
	if part, _ := d.Find("db"); !outdated || top.Name != "db-t" || part.Volumes["db"].Top != top.ID {
		t.Errorf("got %v, %v and %v", top, outdated, part.Volumes["db"])
	}
	must(t, restored.adopt(d.Heritage[0], "db"))
	v := restored.Volumes["db"]
	if _, outdated = d.Heritage.Outdates(restored.State, v); outdated || !v.Alike(h.Volumes["db"]) || len(restored.SnapshotsOf(v)) != 2 {
		t.Errorf("got %+v", v)
	}
}

func TestAdoptionNeverTakesAVolumeBack(t *testing.T) {
	h := sample(t)
	restored := h.backup()
	d := restored.describe(h.do(func(tx *catalog.Tx) {
		for _, v := range tx.Volumes {
			v.Settings.IOPS = 5
			tx.PutVolume(v)
		}
	}).describe(nil))
	restored.snapshot("web", "later").do(func(tx *catalog.Tx) {
		v := tx.Volumes["db"]
		must(t, layering.Cover{Top: layerNamed("cover", v.Top)}.Apply(tx, v))
	})
	left := d.Heritage.Left(restored.State)
	if _, outdated := left.Outdates(restored.State, restored.Volumes["db"]); outdated || len(left[0].Volumes) != 1 {
		t.Fatalf("got %v, outdated %v", left[0].Names(), outdated)
	}
	must(t, restored.adopt(left[0], "db"))
	if v := restored.Volumes["db"]; v.Top != id("cover") || v.Settings.IOPS != 5 {
		t.Errorf("got %+v", v)
	}
}

func TestClashesChangeNothing(t *testing.T) {
	part := sample(t).describe(nil).Own
	for want, change := range map[string]func(*catalog.Volume, *catalog.Layer){
		"another of that name": func(_ *catalog.Volume, l *catalog.Layer) { l.Name = "elsewhere" },
		"which volume other":   func(v *catalog.Volume, _ *catalog.Layer) { v.Name = "other" },
	} {
		h := newHistory(t, "new").do(func(tx *catalog.Tx) {
			l := layerNamed("web", "")
			v := catalog.Volume{Name: "web", ID: id("x"), Top: l.ID, SectorSize: 512}
			change(&v, &l)
			tx.PutLayer(l)
			tx.PutVolume(v)
		})
		tx := catalog.Begin(h.State)
		if err := part.Into(tx).Add("web"); err == nil || !strings.Contains(err.Error(), want) || !tx.Change().Empty() {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestDecodeIsBounded(t *testing.T) {
	bomb := seal(Age{}, []byte(`{"heritage":[`+strings.Repeat("{},", maxFields)+`{}]}`))
	if _, err := Decode(bomb); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

// FuzzDecode takes its input both as stored, and as the text inside a sound checksum.
func FuzzDecode(f *testing.F) {
	stored, err := os.ReadFile(fixture)
	must(f, err)
	f.Add(stored)
	a := id("a")
	for _, parent := range []string{"", a} {
		f.Add(fmt.Appendf(nil, `{"own":{"volumes":{"v":{"name":"v","id":%[1]q,"top":%[1]q,"size":512,"sector_size":512}},"snapshots":{%[1]q:[{"name":"s","layer":%[1]q,"size":1}]},`+
			`"layers":{%[1]q:{"id":%[1]q,"backend":"/x","format":"qcow2","parent":%[2]q}}}}`, a, parent))
	}
	f.Add([]byte(`{"own":{"volumes":{"v":{"top":"a"}},"layers":{"a":{"parent":"a"},"":{}}}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, stored := range [][]byte{data, be.AppendUint32(bytes.Clone(data), crc32.Checksum(data, castagnoli)), seal(Age{}, data)} {
			d, err := Decode(stored)
			if err != nil {
				continue
			}
			h := newHistory(t, "fuzz").create("v", conf.Settings{})
			_, heritage := Inherit(h.State, d)
			heritage.Covers(h.State, func(l catalog.Layer) bool { return l.Backend == "/x" })
			for _, part := range heritage {
				for _, name := range part.Names() {
					d.Find(name)
					_ = h.adopt(part, name)
					if other := newHistory(t, "empty"); other.adopt(part, name) == nil && len(other.Chain(other.Volumes[name].Top)) == 0 {
						t.Errorf("adopted %s without layers", name)
					}
				}
			}
		}
	})
}

func TestRestoredCatalogFollowsRenamesAndDeletions(t *testing.T) {
	h := sample(t).create("old", conf.Settings{}).snapshot("old", "s")
	restored := h.backup()
	h.snapshot("old", "t").do(func(tx *catalog.Tx) {
		tx.DeleteVolumeOnly("old")
		tx.RenameVolume(tx.Volumes["web"], "old")
		tx.RenameVolume(tx.Volumes["db"], "web")
	}).snapshot("web", "t")
	d := restored.describe(h.describe(nil))
	for name, want := range map[string]bool{"db": true, "old": true, "web": false} {
		if _, outdated := d.Heritage.Outdates(restored.State, restored.Volumes[name]); outdated != want {
			t.Errorf("%s is outdated: %t", name, outdated)
		}
	}
	part := d.Heritage[0]
	must(t, restored.adopt(part, part.Order(restored.State)...))
	if got, want := Of(restored.State, 0), Of(h.State, 0); !reflect.DeepEqual(got.Volumes, want.Volumes) || !reflect.DeepEqual(got.Snapshots, want.Snapshots) {
		t.Errorf("got\n%+v, want\n%+v", got, want)
	}
	if left := d.Heritage.Left(restored.State); left != nil {
		t.Errorf("left %v", left[0].Names())
	}
}

func TestAdoptionKeepsSnapshotsNamesApart(t *testing.T) {
	lost := sample(t).do(func(tx *catalog.Tx) { tx.DeleteVolumeOnly("db") })
	h := newHistory(t, "new").do(func(tx *catalog.Tx) {
		v := catalog.Volume{Name: "db", ID: id("another"), Top: id("top")}
		tx.PutVolume(v)
		tx.PutSnapshot(v, catalog.Snapshot{Name: "s", Layer: id("below")})
	})
	part := h.describe(lost.describe(nil)).Heritage[0]
	if err := h.adopt(part, part.Names()...); err == nil || !strings.Contains(err.Error(), "db@s") || len(h.Deleted) > 0 {
		t.Fatalf("got %v", err)
	}
	must(t, h.do(func(tx *catalog.Tx) { tx.DeleteSnapshot(tx.Volumes["db"], "s") }).adopt(part, part.Names()...))
	if v, _, _ := h.FindSnapshot("db", "s"); !v.Deleted() || !catalog.LacksSecret(v.Settings.CHAP) {
		t.Errorf("got %+v", v)
	}
}
