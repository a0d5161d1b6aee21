package cluster

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/internal/catalog"
)

// fixture returns a data directory as format 1 left it: a snapshot with one
// volume, and a later log entry that set the counter.
func fixture(t *testing.T) Config {
	dir := t.TempDir()
	must(t, os.CopyFS(storeDir(dir), os.DirFS("../../tests/fixtures/v1/cluster")))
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
	if _, err := Start(config); err == nil {
		t.Fatal("started with a catalog but no log")
	}
}

func FuzzMirror(f *testing.F) {
	data, err := os.ReadFile("../../tests/fixtures/v1/cluster/catalog")
	if err != nil {
		f.Fatal(err)
	}
	// However the file is cut short, what is left is an older state.
	var revision uint64
	for cut := range len(data) + 1 {
		state, err := parseMirror(data[:cut])
		if err != nil || state.Revision < revision {
			f.Fatalf("cut at %d: %v", cut, err)
		}
		revision = state.Revision
	}
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if state, err := parseMirror(data); err == nil && state == nil {
			t.Fatal("neither state nor error")
		}
	})
}
