package backup

import (
	"bytes"
	"flag"
	"os"
	"testing"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
)

var writeFixture = flag.Bool("write-fixture", false, "make the stored backups of a new format")

const fixture = "../../../tests/fixtures/v2/backup"

// The fixture has holes, compressed and raw slots, a chunk in two pieces, compacted packs and a hold.
func TestStoredBackupsOpen(t *testing.T) {
	t.Parallel()
	ctx, config := t.Context(), conf.Backup{URL: fixture + "/store", KeyFile: fixture + "/backup.key"}
	old := newDisk(1<<40+512).write(0, random(1, 4*kib)).write(chunkSize, bytes.Repeat([]byte("cardd"), 13107)).write(1<<40, random(2, 512))
	d := old.next().write(0, random(3, 4*kib)).write(chunkSize+blockSize, random(4, 4*kib))
	if *writeFixture {
		r := Open(config, zap.NewNop())
		first, err := r.Create(ctx, old.info("db@monday"), old, nil, nil)
		check(t, err)
		info := d.info("db@tuesday")
		info.Settings = conf.Settings{IOPS: 500, Write: "back"}
		info, err = r.Create(ctx, info, d, &first, nil)
		check(t, err)
		check(t, r.Delete(ctx, first, false))
		check(t, r.Hold(ctx, info.ID, "cluster east"))
	}
	copied := t.TempDir()
	check(t, os.CopyFS(copied, os.DirFS(config.URL)))
	config.URL = copied
	r := Open(config, zap.NewNop())
	info, err := r.Find(ctx, "db", "tuesday")
	if err != nil || info.Settings.IOPS != 500 || info.SectorSize != 512 {
		t.Fatalf("found %+v, %v", info, err)
	}
	check(t, r.Verify(ctx, info, nil))
	check(t, restores(ctx, r, info.ID, d))
	if r.Delete(ctx, info, false) == nil {
		t.Error("the hold does not count")
	}
	check(t, r.Release(ctx, info.ID, "cluster east"))
	next := d.next().write(0, random(5, 4*kib))
	made, err := r.Create(ctx, next.info("db@wednesday"), next, &info, nil)
	check(t, err)
	check(t, r.Delete(ctx, info, false))
	check(t, restores(ctx, r, made.ID, next))
}

func FuzzNode(f *testing.F) {
	leaf, inner := newNode(0), newNode(1)
	at := ref{packID{runID{1}, 2}, 3, 4, 5}
	leaf.chunks[3] = chunk{hash: digest{6}, pieces: []piece{{at, allBlocks, 0xfe}, {at, 1, 1}}}
	inner.links[31] = link{at, 7, 8, 9}
	f.Add(leaf.encode())
	f.Add(inner.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		for level := range 2 {
			if n, ok := decodeNode(data, level); ok {
				if again, ok := decodeNode(n.encode(), level); !ok || !again.equal(n) {
					t.Errorf("%+v does not survive encoding", n)
				}
			}
		}
	})
}

func FuzzPack(f *testing.F) {
	keys, id := deriveKeys([32]byte{}), packID{runID{1}, 2}
	rows := table{{slot: 1, length: 20, chunk: 3, holds: 4}}
	f.Add(rows.appendTo(nil, keys, id), id.String(), uint16(1))
	f.Add(squeeze(make([]byte, chunkSize), 3, nil), "packs/a/b.c", uint16(3))
	f.Fuzz(func(t *testing.T, data []byte, name string, holds uint16) {
		if got, err := parseTable(keys, id, data); err == nil && (len(got) != 1 || got[0] != rows[0]) {
			t.Errorf("a table that was never sealed opens: %v", got)
		}
		if id, exact, ok := parsePack(name); exact && (!ok || id.String() != name) {
			t.Errorf("%q passes for %v", name, id)
		}
		_ = piece{holds: blocks(holds), uses: blocks(holds)}.spread(make([]byte, chunkSize), data, nil) // it must not panic
	})
}
