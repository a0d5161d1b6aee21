package backup

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

// rclone lists by time. Over a page of records and one of packs are there before it starts.
func TestTheWholeCycleOnRclone(t *testing.T) {
	t.Parallel()
	ctx, root := t.Context(), t.TempDir()
	for i := range 1100 {
		for _, name := range []string{runFolder + fmt.Sprint("note-", i), packID{runID{15: 1}, uint32(i)}.String()} {
			path, at := filepath.Join(root, s3test.Bucket, "site", name), time.Now().Add(time.Duration(550-i)/4*time.Second)
			check(t, os.MkdirAll(filepath.Dir(path), 0o700))
			check(t, os.WriteFile(path, []byte("left"), 0o600))
			check(t, os.Chtimes(path, at, at))
		}
	}
	config := s3test.StartRclone(t, root).Config(t)
	config.URL = "s3://" + s3test.Bucket + "/site"
	r, old := Open(config, zap.NewNop()), fullDisk(1, 2*mib)
	defer r.Close()
	first, err := r.Create(ctx, old.info("db@1"), old, nil, nil)
	check(t, err)
	d := everyOtherChunk(old)
	second, err := r.Create(ctx, d.info("db@2"), d, &first, nil)
	check(t, err)
	if all, err := r.List(ctx); err != nil || len(all) != 2 || all[1].ID != second.ID || second.Stored > mib+40*kib {
		t.Fatalf("listed %+v, %v", all, err)
	}
	r.store = hooked{r.store, func(verb, name string) error {
		if _, isPack, _ := parsePack(name); isPack && verb == "put" {
			t.Errorf("%s is rewritten on a server that would lose it if that failed", name)
		}
		return nil
	}}
	r.vault = nil
	check(t, r.Delete(ctx, first, false))
	check(t, r.Verify(ctx, second, nil))
	check(t, restores(ctx, r, second.ID, d))
	check(t, r.Delete(ctx, second, false))
	check(t, r.store.List(ctx, packFolder, func(o objects.Object) error { return fmt.Errorf("%s is left", o.Name) }))
}
