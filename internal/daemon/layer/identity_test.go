package layer

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
)

func TestJudge(t *testing.T) {
	for story, test := range map[string]struct {
		evidence
		want verdict
	}{
		"a file that was repaired offline":     {evidence{file: true, same: true, resting: true}, genuine},
		"a file after a crash":                 {evidence{file: true, same: true}, genuine},
		"a former owner wrote its claim late":  {evidence{file: true, same: true, stale: true}, genuine},
		"a power loss took the last claim":     {evidence{file: true, same: true, stale: true, resting: true, unchanged: true}, genuine},
		"a file system that was rolled back":   {evidence{file: true, same: true, stale: true, resting: true}, olderCopy},
		"another file":                         {evidence{file: true, other: true, resting: true}, anotherObject},
		"a file that was copied with its time": {evidence{file: true, other: true, resting: true, unchanged: true}, genuineIfSamplesMatch},
		"a directory that was copied":          {evidence{file: true, other: true, moved: true}, genuineIfSamplesMatch},
		"an old copy of the directory":         {evidence{file: true, other: true, moved: true, stale: true}, olderCopy},
		"an export":                            {evidence{resting: true}, genuineIfSamplesMatch},
		"another device":                       {evidence{other: true}, anotherObject},
		"a sealed device's clone":              {evidence{sealed: true, other: true, unchanged: true}, anotherObject},
		"a sealed export":                      {evidence{sealed: true, unchanged: true}, genuine},
		"a sealed export that was written":     {evidence{sealed: true}, modified},
		"a sealed file that was written":       {evidence{sealed: true, file: true, same: true}, modified},
		"a sealed file in a copied directory":  {evidence{sealed: true, file: true, other: true, moved: true}, genuineIfSamplesMatch},
	} {
		if got := test.judge(); got != test.want {
			t.Errorf("%s: verdict %d, want %d", story, got, test.want)
		}
	}
}

func TestObjectsDifferOnlyIfBothHostsKnow(t *testing.T) {
	for _, test := range []struct {
		a, b        string
		same, other bool
	}{
		{"inode:7:1.5", "inode:7:1.5", true, false},
		{"inode:7:1.5", "inode:7:2.5", false, true},
		{"inode:7:1.5", "inode:7", false, false},
		{"inode:7", "inode:7", false, false},
		{"inode:7", "inode:71", false, true},
		{"wwid:naa.1", "wwid:naa.2", false, true},
		{"wwid:naa.1", "serial:1", false, false},
		{"wwid:naa.1", "", false, false},
		{"", "", false, false},
	} {
		if same, other := sameObject(test.a, test.b), otherObject(test.a, test.b); same != test.same || other != test.other {
			t.Errorf("%q and %q: same %v, other %v", test.a, test.b, same, other)
		}
	}
}

func TestSamplesIncludeTheLastWrite(t *testing.T) {
	record, _ := testFixture(t).raw()
	file, err := backend.Open(record.Backend, backend.Options{})
	must(t, err)
	defer file.Close()
	stamp := catalog.Stamp{Written: 100_000, Rest: catalog.Rest{Size: file.Size()}}
	stamp.Rest.Samples, err = sample(file, file.Size(), stamp.Written)
	must(t, err)
	must(t, file.Write([]byte{0}, stamp.Written))
	if same, err := sameSamples(file, stamp); same || err != nil {
		t.Errorf("same %v, error %v", same, err)
	}
}

func TestSpaceFault(t *testing.T) {
	const gib = 1 << 30
	for want, space := range map[string]pool.Space{
		"is full, and":   {Total: gib, Free: 40 << 10},
		"another file":   {Total: gib, Free: gib / 2, NoMoreLayers: true},
		"is nearly full": {Total: 100 * gib, Free: 4 * gib},
		"":               {Total: 100_000 * gib, Free: 4000 * gib},
	} {
		if err := spaceFault("/pool", space, false); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", space, err, want)
		}
	}
	for free, want := range map[uint64]string{21: "", 20: "80%", 11: "80%", 10: "90%", 0: "is full"} {
		if err := spaceFault("/dev/pool", pool.Space{Total: 100 * gib, Free: free * gib}, true); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%d%% free on a device: got %v, want %q", free, err, want)
		}
	}
}

func TestOnlyUnfinishedFilesOfAnEndedCommandAreOrphans(t *testing.T) {
	f := testFixture(t)
	f.state.ClusterID = "ours"
	notes := t.TempDir()
	f.store.Dir.KeepIntentsIn(notes)
	base, _ := f.raw()
	tops := map[string]catalog.Layer{}
	for _, fate := range []string{"entered", "served and forgotten", "unfinished"} {
		top, err := f.store.NewTop("v", base, baseSize)
		must(t, err)
		tops[fate] = top
	}
	f.put(tops["entered"])
	_, err := f.store.Begin(catalog.Volume{Ownership: catalog.Ownership{Term: 1}}, tops["served and forgotten"])
	must(t, err)
	for _, restarted := range []bool{false, true} {
		if restarted {
			f.store.Dir.KeepIntentsIn(notes)
		}
		must(t, f.store.Dir.CollectOrphans(func() (*catalog.State, error) { return f.state, nil }))
		for fate, top := range tops {
			if gone := !pool.IsFile(top.Backend); gone != (restarted && fate == "unfinished") {
				t.Errorf("restarted %v: the file that is %s is gone: %v", restarted, fate, gone)
			}
		}
	}
	if left, _ := filepath.Glob(notes + "/*"); len(left) > 0 {
		t.Errorf("intents are left: %v", left)
	}
}

// coveredBase is a volume's former top, and the layer that has been served over it.
func coveredBase(t *testing.T, f *fixture, volume catalog.Volume) (base, top catalog.Layer) {
	f.state.ClusterID, f.state.Format = "ours", catalog.NewestFormat
	base, _ = f.raw()
	top, err := f.store.NewTop("v", base, baseSize)
	must(t, err)
	_, err = f.store.Begin(volume, top)
	must(t, err)
	base.Sealed, base.Fingerprint, base.Stamp.Cover = false, "", top.ID
	must(t, f.store.Cover(volume, base))
	return base, top
}

func TestNewestLayerIsFoundAgainAfterATakeOverThatWasNotEntered(t *testing.T) {
	f := testFixture(t)
	base, top := coveredBase(t, f, catalog.Volume{Name: "v", ID: "id", Ownership: catalog.Ownership{Term: 1}})
	f.state.ClusterID = "another"
	must(t, f.store.TakeOver([]catalog.Layer{top, base}))
	if found, err := f.store.Newer(catalog.Layer{Backend: base.Backend}, ""); err != nil || len(found) != 1 || found[0].Backend != top.Backend {
		t.Errorf("got %v, %v; want %s", found, err, top.Backend)
	}
	must(t, f.store.Check(top))
}

func TestUnsettledLayerOpensWhileItsClaimNamesAnEarlierCover(t *testing.T) {
	f := testFixture(t)
	base, _ := coveredBase(t, f, catalog.Volume{Name: "v", ID: "id", Ownership: catalog.Ownership{Term: 1}})
	base.Stamp.Cover = catalog.NewID()
	if err := f.store.Check(f.put(base)); !Mismatch(err) {
		t.Errorf("as a top: %v", err)
	}
	base.Unsettled = true
	must(t, f.store.Check(f.put(base)))
}

func TestPoolTakesOnlyTheLayersThatItHas(t *testing.T) {
	f := testFixture(t)
	here, _ := f.raw()
	elsewhere := f.put(catalog.Layer{ID: catalog.NewID(), Backend: filepath.Join(f.dir, "on another node")})
	if present := f.store.Unadopted(pool.Mount{ID: "pool", Dir: f.dir}); !present[here.ID] || present[elsewhere.ID] {
		t.Errorf("got %v, want only %s", present, here.ID)
	}
}

// A declaration that is being retried looks at its backend at any moment.
func TestOldDataIsClaimedThroughoutATakeOver(t *testing.T) {
	f := testFixture(t)
	base, top := coveredBase(t, f, catalog.Volume{Name: "v", ID: "id", Ownership: catalog.Ownership{Term: 1}})
	f.state.ClusterID = "another"
	done := make(chan error)
	go func() {
		var err error
		for i := 0; i < 20 && err == nil; i++ {
			err = f.store.TakeOver([]catalog.Layer{top, base})
		}
		done <- err
	}()
	for gaps := 0; ; {
		select {
		case err := <-done:
			if err != nil || gaps > 0 {
				t.Errorf("the layer looked unclaimed %d times; the takeover gave %v", gaps, err)
			}
			return
		default:
			if !errors.Is(f.store.CheckUnclaimed(base, nil), ErrClaimed) {
				gaps++
			}
		}
	}
}
