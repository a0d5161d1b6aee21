package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func backups(t *testing.T, n *rig.Node) (all []api.Backup) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(n.Cardd("backup", "list", "--json")), &all))
	return all
}

func backUp(n *rig.Node, snapshot string) {
	n.Cardd("snapshot", "create", snapshot)
	n.Cardd("backup", "create", snapshot)
}

func TestBackupAndRestore(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1).On(kind).Set("backup", s3test.Section(s3test.Directory(t))).Start()
		n := c.Nodes[0]
		n.Cardd("volume", "create", "db", "--size", "1TiB", "--sector-size", "4096")
		const far = 1<<40 - 1<<20
		monday, tail, db := rig.Random(1, 8<<20), rig.Random(2, 1<<20), n.Login("db")
		rig.Write(t, db, monday, 0)
		rig.Write(t, db, tail, far)
		n.Refuses("no snapshot", "backup", "create", "db@monday")
		n.Refuses("VOLUME@SNAPSHOT", "backup", "create", "db")
		backUp(n, "db@monday")
		n.Cardd("backup", "create", "db@monday")

		tuesday := slices.Concat(monday[:1<<20], rig.Random(3, 4096), monday[1<<20+4096:4<<20], make([]byte, 4<<20))
		rig.Write(t, db, tuesday[1<<20:][:4096], 1<<20)
		trim(t, db, 4<<20, 4<<20)
		secret := filepath.Join(t.TempDir(), "secret")
		rig.Must(t, os.WriteFile(secret, []byte("a-long-secret"), 0o600))
		n.Cardd("volume", "set", "db", "--iops", "90000", "--chap-user", "vm", "--chap-secret-file", secret, "--allow", "127.0.0.1", "--schedule", "cron=0 0 29 2 *,keep=2,backup")
		backUp(n, "db@tuesday")
		if all := backups(t, n); len(all) != 2 || all[1].Name != "db@tuesday" || all[1].Stored > 2<<20 || strings.Contains(n.Cardd("backup", "list", "--json"), "a-long-secret") {
			t.Errorf("the backups are %+v", all)
		}
		if used := n.Status().Reads.Disk; used > 0 {
			t.Errorf("backups have read %d bytes through the cache", used)
		}
		rig.Must(t, db.Close())
		remove(t, n, "db")

		for _, repeated := range []bool{false, true} {
			if said := n.Cardd("backup", "restore", "db@monday", "old"); strings.Contains(said, "exists already") != repeated {
				t.Errorf("a restore says: %s", said)
			}
		}
		n.Refuses("exists", "backup", "restore", "db@tuesday", "old")
		n.Refuses("", "volume", "create", "bare", "--read-only", "--backend", "backup://"+backups(t, n)[1].ID)
		n.Refuses("no backup", "backup", "restore", "db@friday", "new")
		rig.Expect(t, n.Login("old"), monday, 0)
		n.Cardd("backup", "restore", "db@tuesday", "db")
		if v := n.Volume("db"); v.IOPS != 90000 || v.SectorSize != 4096 || v.Size != 1<<40 || len(v.Allow) != 1 || len(v.Schedules) != 1 || v.RestoredFrom != "db@tuesday" {
			t.Errorf("the restored volume is %+v", v)
		}
		if _, err := initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target("db")}); err == nil {
			t.Error("the restored volume takes a login without CHAP")
		}
		n.Cardd("backup", "restore", "db@tuesday", "open", "--no-chap", "--schedule", "")
		if v := n.Volume("open"); v.IOPS != 90000 || len(v.Schedules) > 0 {
			t.Errorf("with flags it is %+v", v)
		}
		rig.Expect(t, n.Login("open"), tuesday, 0)
		n.Cardd("doctor")

		awaitHome(t, n)
		n.Cardd("backup", "verify", "db@monday")
		n.Cardd("backup", "delete", "db@monday", "--yes")
		n.Cardd("backup", "delete", "db@tuesday", "--yes")
		n.Refuses("no backup", "backup", "delete", "db@tuesday", "--yes")
		n.Cardd("cache", "drop")
		rig.Expect(t, n.Login("old"), monday, 0)
		rig.Expect(t, n.Login("open"), tuesday, 0)
		rig.Expect(t, n.Login("open"), tail, far)
		n.AwaitSoundPool()

	}, rig.NBD)
}

func TestBackupAndRestoreOnRclone(t *testing.T) {
	t.Parallel()
	store := s3test.StartRclone(t, t.TempDir()).Config(t)
	n := rig.New(t, 1).Set("backup", s3test.Section(store)).Start().Nodes[0]
	data := backUpData(t, n, 20<<20)
	n.Cardd("backup", "verify", "db@monday")
	n.Cardd("backup", "restore", "db@monday", "db")
	rig.Expect(t, n.Login("db"), data, 0)
	awaitHome(t, n)
	backUp(n, "db@tuesday")
	n.Cardd("backup", "delete", "db@monday", "--yes")
	n.Cardd("backup", "verify", "db@tuesday")
	n.Cardd("backup", "delete", "db@tuesday", "--yes")
	if left, _ := s3test.Objects(t, store); len(left) != 1 {
		t.Errorf("left: %v", left)
	}
}

func TestAnUnmountedStoreIsNoNewOne(t *testing.T) {
	t.Parallel()
	store := s3test.Directory(t)
	store.Bandwidth = 8 << 20
	n := rig.New(t, 1).Set("backup", s3test.Section(store)).Start().Nodes[0]
	data := backUpData(t, n, 16<<20)
	away := filepath.Join(t.TempDir(), "away")
	unmount := func() {
		rig.Must(t, os.Rename(store.URL, away))
		rig.Must(t, os.Mkdir(store.URL, 0o700))
	}
	n.Cardd("backup", "restore", "db@monday", "db")
	unmount()
	db, last := n.Login("db"), make([]byte, 64<<10)
	read := make(chan error, 1)
	go func() { read <- db.Read(t.Context(), last, int64(len(data)-len(last))) }()
	awaitWarning(t, n, "not mounted")
	n.Refuses("", "doctor")
	rig.Must(t, syscall.Rename(away, store.URL))
	if status, ok := errors.AsType[*initiator.StatusError](<-read); ok && status.Key == keyMediumError {
		t.Errorf("a read did not wait: %v", status)
	}
	awaitHome(t, n)
	rig.Expect(t, db, data, 0)

	n.Cardd("volume", "create", "small", "--size", "1MiB")
	n.Cardd("snapshot", "create", "small@1")
	unmount()
	n.Refuses("cardd backup init", "backup", "create", "small@1")
	if written, _ := s3test.Objects(t, store); len(written) > 0 {
		t.Errorf("written beneath the mount: %v", written)
	}
	n.Cardd("backup", "init", "--yes")
	n.Cardd("backup", "create", "small@1")
	n.Cardd("backup", "init", "--yes")
	n.Cardd("backup", "verify", "small@1")
}

func TestAScheduleWarnsUntilSpaceIsFreed(t *testing.T) {
	t.Parallel()
	store := s3test.Directory(t)
	n := rig.New(t, 1, pooled).Set("backup", s3test.Section(store)).Start().Nodes[0]
	rig.Write(t, n.Login("db"), rig.Random(1, 1<<20), 0)
	backUp(n, "db@mine")
	rig.Must(t, os.Remove(filepath.Join(store.URL, "packs", backups(t, n)[0].ID, "80000000")))
	n.Refuses("missing", "backup", "verify", "db@mine")
	if list := n.Cardd("backup", "list"); !strings.Contains(list, "damaged") || backups(t, n)[0].Damage == "" {
		t.Errorf("the damage does not show:\n%s", list)
	}
	n.Cardd("volume", "set", "db", "--schedule", "every=1s,keep=1,backup")
	awaitWarning(t, n, "what db@mine needs is not known")
	// With a larger keep nothing more expires, and only the sweep is left to fail.
	n.Cardd("volume", "set", "db", "--schedule", "every=1s,keep=100,backup")
	testenv.Eventually(t, func() error {
		if all := backups(t, n); len(all) < 5 {
			return fmt.Errorf("there are %d backups", len(all))
		}
		return nil
	})
	awaitWarning(t, n, "what db@mine needs is not known")
	n.Cardd("backup", "delete", "db@mine", "--yes")
	awaitFailingSchedules(t, n, 0)
}
