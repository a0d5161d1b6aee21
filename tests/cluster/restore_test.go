package cluster

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func awaitHome(t *testing.T, n *rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		status := n.Status()
		for _, v := range status.Volumes {
			if v.Restoring != nil || v.State != "online" {
				return fmt.Errorf("%s is %s (%s), restoring %+v: %q", v.Name, v.State, v.Reason, v.Restoring, status.Warnings)
			}
		}
		return nil
	})
}

// bucket is a store on the S3 server, behind a proxy.
type bucket struct {
	*s3test.Proxy
	server *s3test.Server
	direct conf.Backup
}

func (b bucket) section() rig.M {
	config := b.direct
	config.Endpoint = b.Endpoint
	return s3test.Section(config)
}

// trickle holds all answers together to 4 MB a second, until hurry is called.
func (b bucket) trickle(t *testing.T) (hurry func()) {
	hurried := make(chan struct{})
	var line sync.Mutex
	b.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		answer := httptest.NewRecorder()
		server.ServeHTTP(answer, r)
		if size := answer.Body.Len(); size > 32<<10 {
			line.Lock()
			select {
			case <-time.After(time.Duration(size) * time.Microsecond / 4):
			case <-hurried:
			case <-r.Context().Done():
			}
			line.Unlock()
		}
		for key, values := range answer.Header() {
			w.Header()[key] = values
		}
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	})
	hurry = sync.OnceFunc(func() { close(hurried) })
	t.Cleanup(hurry)
	return hurry
}

// stallAfter lets so many bytes of uploads through, and holds those after them until resume is called.
func (b bucket) stallAfter(t *testing.T, bytes int64) (await, resume func()) {
	var seen atomic.Int64
	var held atomic.Bool
	resumed := make(chan struct{})
	b.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if size := r.ContentLength; size > 256<<10 && seen.Add(size)-size > bytes {
			held.Store(true)
			<-resumed
		}
		server.ServeHTTP(w, r)
	})
	resume = sync.OnceFunc(func() { close(resumed) })
	t.Cleanup(resume)
	return func() {
		testenv.Eventually(t, func() error {
			if !held.Load() || b.Sent.Load() < bytes {
				return fmt.Errorf("the store has %d bytes", b.Sent.Load())
			}
			return nil
		})
	}, resume
}

func TestOnS3(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	for name, test := range map[string]func(*testing.T, bucket){
		"takeover":     testTakeoverDuringARestore,
		"one cut off":  testRestoreMovesToANodeThatReachesTheStore,
		"fetch once":   testRestoresFetchOnce,
		"cut off":      testCutOffBackupResumes,
		"hanging":      testHangingStore,
		"with backups": testScheduledBackups,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, bucket{server.Proxy(t), server, server.Config(t)})
		})
	}
}

// backUpData makes the backup db@monday, and leaves nothing of it in the cluster.
func backUpData(t *testing.T, n *rig.Node, size int) []byte {
	path, data := rig.Image(t, 1, size)
	n.Cardd("volume", "import", "db", path)
	backUp(n, "db@monday")
	remove(t, n, "db")
	return data
}

func testTakeoverDuringARestore(t *testing.T, b bucket) {
	c := rig.New(t, 3).On(rig.NBD).Set("backup", b.section()).Start()
	data := backUpData(t, c.Nodes[0], 64<<20)
	hurry := b.trickle(t)
	c.Nodes[0].Cardd("backup", "restore", "db@monday", "db")
	c.Nodes[0].Cardd("volume", "move", "db", "a", "--pin")
	n := c.Nodes[1]
	db := n.Login("db")
	copy(data[40<<20+512:], rig.Random(2, 8192))
	rig.Write(t, db, data[40<<20+512:][:8192], 40<<20+512)
	n.Cardd("volume", "create", "clone", "--from", "db")
	n.Refuses("still being restored to clone, db", "backup", "delete", "db@monday", "--yes", "--force")

	c.Nodes[0].Kill()
	awaitOwner(t, n, "db", "b", "c")
	rig.Expect(t, db, data[40<<20:41<<20], 40<<20)
	if list := n.Cardd("backup", "list"); !strings.Contains(list, "db is restoring") {
		t.Fatalf("the restore has ended too soon:\n%s", list)
	}
	hurry()
	awaitHome(t, n)
	n.Cardd("backup", "delete", "db@monday", "--yes")
	b.Set(s3test.Refuse(http.StatusForbidden, "AccessDenied"))
	rig.Expect(t, db, data, 0)
	rig.Expect(t, c.Nodes[2].Login("clone"), data, 0)
}

func testRestoreMovesToANodeThatReachesTheStore(t *testing.T, b bucket) {
	c := rig.New(t, 2).Set("backup", b.section())
	own := bucket{b.server.Proxy(t), b.server, b.direct}
	c.Nodes[0].Config["backup"] = own.section()
	n := c.Start().Nodes[1]
	data := backUpData(t, n, 32<<20)
	hurry := b.trickle(t)
	own.trickle(t)
	n.Cardd("backup", "restore", "db@monday", "db")
	n.Cardd("volume", "move", "db", "a")
	own.Set(s3test.Refuse(http.StatusForbidden, "AccessDenied"))
	hurry()
	rig.Expect(t, c.Nodes[0].Login("db"), data, 0)
	awaitHome(t, n)
}

func testRestoresFetchOnce(t *testing.T, b bucket) {
	c := rig.New(t, 3).Set("backup", b.section()).Start()
	data := backUpData(t, c.Nodes[0], 32<<20)
	hurry := b.trickle(t)
	b.Fetched.Store(0)
	var restores errgroup.Group
	for i := range 6 {
		restores.Go(func() error {
			_, err := c.Nodes[i%3].Try("backup", "restore", "db@monday", fmt.Sprint("vm", i))
			return err
		})
	}
	rig.Must(t, restores.Wait())
	for i := range 6 {
		rig.Expect(t, c.Nodes[i%3].Login(fmt.Sprint("vm", i)), data[30<<20:], 30<<20)
	}
	hurry()
	awaitHome(t, c.Nodes[0])
	for i := range 6 {
		rig.Expect(t, c.Nodes[i%3].Login(fmt.Sprint("vm", i)), data, 0)
	}
	if fetched := b.Fetched.Load(); fetched > int64(len(data))*3/2 {
		t.Errorf("six restores of %d bytes have fetched %d", len(data), fetched)
	}
	t.Logf("fetched %d of %d bytes", b.Fetched.Load(), len(data))
	awaitLayerCount(t, c, 7)
}

func testCutOffBackupResumes(t *testing.T, b bucket) {
	c := rig.New(t, 1).Set("backup", b.section()).Start()
	n := c.Nodes[0]
	path, data := rig.Image(t, 1, 64<<20)
	n.Cardd("volume", "import", "db", path)
	n.Cardd("snapshot", "create", "db@monday")
	create := func(snapshot string) <-chan error {
		ended := make(chan error, 1)
		go func() {
			_, err := n.Try("backup", "create", snapshot)
			ended <- err
		}()
		return ended
	}
	await, resume := b.stallAfter(t, 24<<20)
	ended := create("db@monday")
	await()
	n.Kill()
	if resume(); <-ended == nil {
		t.Fatal("a backup that was cut off has succeeded")
	}
	if n.Start(); len(backups(t, n)) > 0 {
		t.Fatal("a backup that was cut off is listed")
	}
	b.Sent.Store(0)
	n.Cardd("backup", "create", "db@monday")
	if sent := b.Sent.Load(); sent > 48<<20 {
		t.Errorf("it has sent %d bytes again", sent)
	}

	// Its base is deleted while the next backup is being made.
	copy(data, rig.Random(2, 1<<20))
	rig.Write(t, n.Login("db"), data[:1<<20], 0)
	n.Cardd("snapshot", "create", "db@tuesday")
	await, resume = b.stallAfter(t, -1)
	ended = create("db@tuesday")
	await()
	n.Cardd("backup", "delete", "db@monday", "--yes")
	n.Cardd("snapshot", "delete", "db@monday", "--yes")
	resume()
	rig.Must(t, <-ended)
	n.Cardd("backup", "restore", "db@tuesday", "copy")
	rig.Expect(t, n.Login("copy"), data, 0)
}

func testHangingStore(t *testing.T, b bucket) {
	c := rig.New(t, 1, rig.M{"name": "other", "size": "8MiB"}).Set("backup", b.section()).Start()
	n := c.Nodes[0]
	data := backUpData(t, n, 32<<20)
	hurry := b.trickle(t)
	n.Cardd("backup", "restore", "db@monday", "db")
	mended := make(chan struct{})
	b.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		select {
		case <-mended:
			server.ServeHTTP(w, r)
		case <-t.Context().Done():
		}
	})
	hurry()
	n.Cardd("volume", "set", "other", "--schedule", "every=1s,keep=1,backup")
	var commands sync.WaitGroup
	n.Cardd("snapshot", "create", "other@mine")
	for _, command := range [][]string{{"backup", "list"}, {"backup", "create", "other@mine"}} {
		commands.Go(func() {
			if _, err := n.Try(command...); err == nil {
				t.Errorf("%v works without the store", command)
			}
		})
	}
	load, db := startLoad(t, n.Login("other"), 0), n.Login("db")
	awaitWarning(t, n, "volume db is degraded")
	awaitWarning(t, n, "missed the backup")
	load.progress()
	load.stop()
	copy(data[16<<20:], rig.Random(2, 1<<20))
	rig.Write(t, db, data[16<<20:17<<20], 16<<20)
	flush(t, db)
	rig.Expect(t, db, data[16<<20:17<<20], 16<<20)

	n.Stop()
	commands.Wait()
	n.Start()
	awaitState(t, n, "other", "online")
	awaitWarning(t, n, "not restored yet")
	rig.Expect(t, n.Login("db"), data[16<<20:17<<20], 16<<20)
	n.Cardd("snapshot", "create", "db@meanwhile")
	n.Cardd("volume", "set", "other", "--schedule", "")
	close(mended)
	awaitHome(t, n)
	rig.Expect(t, n.Login("db"), data, 0)
}

func testScheduledBackups(t *testing.T, b bucket) {
	n := rig.New(t, 1, pooled).Set("backup", b.section()).Start().Nodes[0]
	data := rig.Random(1, 1<<20)
	rig.Write(t, n.Login("db"), data, 0)
	backUp(n, "db@mine")
	of := func(volume string) []api.Backup {
		return slices.DeleteFunc(backups(t, n), func(b api.Backup) bool { return b.Volume != volume || !b.Scheduled })
	}
	awaitExpiry := func(volume string) {
		t.Helper()
		var first []api.Backup
		testenv.Eventually(t, func() error {
			now := of(volume)
			if len(first) == 0 {
				first = now
			}
			if len(now) != 2 || now[0].ID == first[0].ID {
				return fmt.Errorf("%s had %v, and has %v", volume, first, now)
			}
			return nil
		})
	}
	b.Set(s3test.Refuse(http.StatusForbidden, "InvalidAccessKeyId"))
	n.Cardd("volume", "set", "db", "--schedule", "every=1s,keep=2,backup=true")
	awaitWarning(t, n, "failed at the backup")
	awaitFailingSchedules(t, n, 1)
	n.Refuses("", "doctor")
	b.Set(nil)
	awaitExpiry("db")
	awaitFailingSchedules(t, n, 0)

	n.Cardd("volume", "set", "db", "--schedule", "")
	kept := of("db")
	kept = kept[len(kept)-1:]
	n.Cardd("backup", "restore", kept[0].Name, "drill")
	rig.Expect(t, n.Login("drill"), data, 0)
	awaitExpiry("drill")
	n.Cardd("backup", "verify", kept[0].Name)
	n.Cardd("backup", "verify", "db@mine")
}

func TestDamagedBackupIsAMediumError(t *testing.T) {
	t.Parallel()
	store := s3test.Directory(t)
	c := rig.New(t, 1).Set("backup", s3test.Section(store)).Start()
	n := c.Nodes[0]
	data := backUpData(t, n, 2<<20)
	objects, _ := s3test.Objects(t, store)
	largest := objects[0]
	for _, o := range objects {
		if o.Size > largest.Size {
			largest = o
		}
	}
	flip := func() {
		path := filepath.Join(store.URL, largest.Name)
		stored, err := os.ReadFile(path)
		rig.Must(t, err)
		stored[len(stored)/2] ^= 1
		rig.Must(t, os.WriteFile(path, stored, 0o600))
	}
	flip()
	n.Refuses(largest.Name, "backup", "verify", "db@monday")
	n.Cardd("backup", "restore", "db@monday", "db")
	db, failed := n.Login("db"), 0
	for off := 0; off < len(data); off += 64 << 10 {
		got := make([]byte, 64<<10)
		rig.Retry(t, func() error {
			err := db.Read(t.Context(), got, int64(off))
			if status, ok := errors.AsType[*initiator.StatusError](err); ok && status.Key == keyMediumError {
				failed++
				return nil
			} else if err == nil && !slices.Equal(got, data[off:][:len(got)]) {
				t.Fatalf("wrong data at %d", off)
			}
			return err
		})
	}
	if failed == 0 {
		t.Fatal("no read has met the damage")
	}
	awaitWarning(t, n, largest.Name)
	awaitLog(t, n, largest.Name)

	// The restore outlives its catalog, and ends once the object is mended.
	rig.Must(t, db.Close())
	n.Stop()
	if _, err := n.Try("pool", "extract", c.Pool, "db", filepath.Join(t.TempDir(), "db.img")); err == nil || !strings.Contains(err.Error(), "being restored") {
		t.Errorf("extract: %v", err)
	}
	rig.Must(t, os.RemoveAll(n.DataDir))
	n.Start()
	n.Cardd("pool", "adopt")
	n.Refuses("still being restored", "backup", "delete", "db@monday", "--yes")
	n.AwaitSoundPool()
	flip()
	awaitHome(t, n)
	n.Cardd("backup", "delete", "db@monday", "--yes")
	rig.Expect(t, n.Login("db"), data, 0)
	awaitNoWarning(t, n)
}

const keyMediumError = 0x03
