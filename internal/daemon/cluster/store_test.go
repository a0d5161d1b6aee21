package cluster

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster/raftdb"
)

// fixture returns a data directory as format 1 left it: a snapshot with one
// volume, and a later log entry that set the counter.
func fixture(t *testing.T) Config { return fixtureOf(t, "v1") }

func fixtureOf(t *testing.T, version string) Config {
	dir := t.TempDir()
	must(t, os.CopyFS(storeDir(dir), os.DirFS("../../../tests/fixtures/"+version+"/cluster")))
	packed, err := os.Open(filepath.Join(storeDir(dir), "raft.db.gz"))
	must(t, err)
	defer packed.Close()
	reader, err := gzip.NewReader(packed)
	must(t, err)
	db, err := io.ReadAll(reader)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(storeDir(dir), "raft.db"), db, 0o600))
	return Config{Name: "a", DataDir: dir}
}

func TestOpensFormat1(t *testing.T) {
	t.Parallel()
	for _, fromRaftAlone := range []bool{false, true} {
		config := fixture(t)
		if fromRaftAlone {
			must(t, os.Remove(filepath.Join(storeDir(config.DataDir), mirrorFile)))
		}
		n := start(t, config)
		if fromRaftAlone {
			must(t, n.Sync(patient(t)))
		}
		state := n.State()
		volume := state.Volumes["db"]
		if volume.Size != 1<<30 || volume.Settings.Policy != "hdc" || state.Layers[volume.Top].Backend != "/mnt/nfs/db.img" || counter(state) != 1 {
			t.Fatalf("%+v", state)
		}
		settled(t, n)
		if !n.State().Upgraded() || n.State().ClusterID != state.ClusterID {
			t.Fatalf("at its first lease: %+v", n.State())
		}
	}
}

func TestOpensFormat2(t *testing.T) {
	t.Parallel()
	config := fixtureOf(t, "v2")
	must(t, os.Remove(filepath.Join(storeDir(config.DataDir), mirrorFile)))
	n := start(t, config)
	settled(t, n)
	if state := n.State(); state.Volumes["db"].Size != 1<<30 || counter(state) != 2 || n.logs.FilterMessageSnippet("damaged").Len() > 0 {
		t.Fatalf("%+v", state)
	}
}

func TestEntriesOfFormat1GiveWayToAChecksum(t *testing.T) {
	t.Parallel()
	config := fixture(t)
	config.Tick = testTick
	n := start(t, config)
	until(t, "only entries of format 2 are left", func() bool {
		contents, err := raftdb.Read(n.store.path(dbFile))
		return err == nil && !contents.Unchecked && !slices.ContainsFunc(contents.Entries(), func(entry raft.Log) bool {
			return changeIn(&entry) != nil && changeIn(&entry)[1] == 1
		})
	})
}

func TestUnusableStoreIsRefused(t *testing.T) {
	t.Parallel()
	config := fixture(t)
	path := filepath.Join(storeDir(config.DataDir), mirrorFile)
	newer, err := (&catalog.State{Format: catalog.NewestFormat + 1}).Encode()
	must(t, err)
	must(t, os.WriteFile(path, frameRecord(newer), 0o600))
	if _, err := Start(config); !errors.Is(err, catalog.ErrNewerFormat) {
		t.Fatalf("newer format: %v", err)
	}
	config = fixture(t)
	must(t, os.Remove(filepath.Join(storeDir(config.DataDir), "raft.db")))
	if _, err := Start(config); err == nil || !strings.Contains(err.Error(), "cardd node recover") {
		t.Fatalf("with a catalog but no log: %v", err)
	}
}

func FuzzMirror(f *testing.F) {
	data, err := os.ReadFile("../../../tests/fixtures/v1/cluster/catalog")
	if err != nil {
		f.Fatal(err)
	}
	// However the file is cut short, what is left is an older state.
	var revision uint64
	for cut := range len(data) + 1 {
		state, _, err := parseMirror(data[:cut])
		if err != nil || state.Revision < revision {
			f.Fatalf("cut at %d: %v", cut, err)
		}
		revision = state.Revision
	}
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if state, _, err := parseMirror(data); err == nil && state == nil {
			t.Fatal("neither state nor error")
		}
	})
}
