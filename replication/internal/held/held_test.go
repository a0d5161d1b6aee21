package held

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/sole"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const id, fixture = 7, "../../../tests/fixtures/v2/journal"

var (
	must                  = banktest.Must
	firstBoot, secondBoot = logstore.Boot{1}, logstore.Boot{2}
)

func configFor(dir string, boot logstore.Boot) Config {
	return Config{Dir: dir, Boot: boot, Cluster: func() uint64 { return 1 }, Log: zap.NewNop()}
}

func start(t *testing.T, c Config) *Journals {
	j, err := Open(c)
	must(t, err)
	t.Cleanup(j.Close)
	j.tasks.Wait()
	return j
}

// after kills j, and starts the next process.
func after(t *testing.T, j *Journals, boot logstore.Boot) *Journals {
	if !j.closed.Swap(true) {
		must(t, j.file.Close())
	}
	c := j.config
	c.Boot = boot
	return start(t, c)
}

func ask(j *Journals, r shelf.Request) ([]byte, error) {
	r.Lasting, r.ID = true, id
	return shelf.Result(j.Serve(r.Encode(nil), nil), nil)
}

func add(j *Journals, number, dropped uint64, data []byte) error {
	_, err := ask(j, shelf.Request{Op: shelf.Append, A: number, B: dropped, Data: data})
	return err
}

func fetch(j *Journals, number uint64) []byte {
	p, err := ask(j, shelf.Request{Op: shelf.Fetch, A: number})
	if err != nil {
		return nil
	}
	return p[4:][:binary.BigEndian.Uint32(p)]
}

// written leaves batches 2 and 3 in a new directory.
func written(t *testing.T) *Journals { return fill(t, start(t, configFor(t.TempDir(), firstBoot))) }

func fill(t *testing.T, j *Journals) *Journals {
	must(t, errors.Join(add(j, 1, 0, []byte("one")), add(j, 2, 0, []byte("two")), add(j, 3, 1, []byte("three"))))
	return j
}

func whole(j *Journals) bool {
	return !missing(j) && string(fetch(j, 2)) == "two" && string(fetch(j, 3)) == "three"
}

func missing(j *Journals) bool {
	_, err := ask(j, shelf.Request{Op: shelf.Seal})
	return errors.Is(err, shelf.ErrMissing)
}

// tend does not wait for the next look at the file.
func tend(j *Journals) error {
	j.tendedAt = time.Time{}
	defer j.tasks.Wait()
	return j.Tend()
}

func TestBatchesOutliveTheProcess(t *testing.T) {
	j := after(t, written(t), firstBoot)
	if add(j, 4, 0, []byte("more")) == nil || fetch(j, 1) != nil || !whole(j) {
		t.Error("a journal must come back as it was, and take no more")
	}
	if _, err := ask(j, shelf.Request{Op: shelf.Delete, A: 1}); err != nil || after(t, j, firstBoot).Usage().Used != 0 {
		t.Errorf("it was not freed: %v", err)
	}
}

func TestOnlyAFinishedFileIsWholeAfterAReboot(t *testing.T) {
	if !missing(after(t, written(t), secondBoot)) {
		t.Error("a copy that may lack its tail passes as whole")
	}
	stopped := written(t)
	if stopped.Close(); !whole(after(t, stopped, secondBoot)) {
		t.Error("a clean stop lost the journal")
	}
	restarted := after(t, written(t), firstBoot)
	if must(t, tend(restarted)); !whole(after(t, restarted, secondBoot)) {
		t.Error("a journal that was read back was not synced")
	}
}

func TestAFileThatGoesIsNoticedAndMadeAnew(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"removed":     func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
		"emptied":     func(path string) error { return os.Truncate(path, 0) },
		"cut short":   func(path string) error { return os.Truncate(path, 8192) },
		"overwritten": func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte{1}, 2<<20), 0o600) },
	} {
		j := written(t)
		must(t, errors.Join(tend(j), spoil(j.path), tend(j)))
		if !missing(j) || !whole(fill(t, j)) {
			t.Errorf("%s: the old journal must be gone, and a new one work", name)
		}
	}
}

func TestAFailingFileRefusesAndHeals(t *testing.T) {
	dir := t.TempDir()
	must(t, syscall.Mkfifo(filepath.Join(dir, "journal"), 0o600))
	j := start(t, configFor(dir, firstBoot))
	if _, err := ask(j, shelf.Request{Op: shelf.Seal}); !errors.Is(err, shelf.ErrStorage) || j.Fault() == nil {
		t.Fatalf("%v, with the fault %v", err, j.Fault())
	}
	must(t, errors.Join(os.Remove(j.path), j.Tend(), j.Fault()))
	must(t, fill(t, j).file.Close()) // so that every call fails
	if err := add(j, 4, 0, []byte("four")); !errors.Is(err, shelf.ErrStorage) || j.Fault() == nil {
		t.Fatalf("%v, with the fault %v", err, j.Fault())
	}
	if _, err := ask(j, shelf.Request{Op: shelf.Ping}); !errors.Is(err, shelf.ErrStorage) {
		t.Fatalf("it offers itself: %v", err)
	}
	if must(t, tend(j)); j.Fault() != nil || !whole(j) {
		t.Errorf("after it was opened again: %v", j.Fault())
	}
}

// hanging is a file whose writes wait.
type hanging struct {
	logstore.Medium
	over chan struct{}
}

func (h hanging) WriteAt(p []byte, off int64) (int, error) {
	<-h.over
	return h.Medium.WriteAt(p, off)
}

func TestAWriteThatHangsIsRefused(t *testing.T) {
	t.Parallel()
	j := start(t, configFor(t.TempDir(), firstBoot))
	medium := hanging{j.file, make(chan struct{})}
	store, err := logstore.Open(medium, j.store.Load().Label, firstBoot)
	must(t, err)
	j.store.Store(store)
	if err := add(j, 1, 0, []byte("one")); !errors.Is(err, shelf.ErrStorage) || j.Fault() == nil {
		t.Errorf("%v, with the fault %v", err, j.Fault())
	}
	close(medium.over)
	testenv.Eventually(t, j.Tend)
}

func TestAPathWithOtherDataIsNeverWritten(t *testing.T) {
	for _, off := range []int{0, 64 << 10, 4<<20 - 1} {
		c, data := configFor(t.TempDir(), firstBoot), make([]byte, 4<<20)
		c.Path, data[off] = filepath.Join(t.TempDir(), "precious"), 1
		must(t, os.WriteFile(c.Path, data, 0o600))
		_, err := Open(c)
		if now, _ := os.ReadFile(c.Path); !errors.Is(err, logstore.ErrForeign) || !strings.Contains(err.Error(), c.Path) || !bytes.Equal(now, data) {
			t.Fatalf("with data at %d: %v", off, err)
		}
	}
}

func TestAPathThatHasWorkedStopsNoStart(t *testing.T) {
	c := configFor(t.TempDir(), firstBoot)
	c.Path, c.Size = filepath.Join(t.TempDir(), "journal"), MinSize
	j := start(t, c)
	other := c
	other.Dir = t.TempDir()
	if _, err := Open(other); !errors.Is(err, sole.ErrLocked) {
		t.Errorf("a second node on the same file: %v", err)
	}
	must(t, os.WriteFile(c.Path, []byte("something else"), 0o600))
	if err := after(t, j, firstBoot).Fault(); !errors.Is(err, logstore.ErrForeign) {
		t.Errorf("the fault is %v", err)
	}
}

func TestTheSizeChangesOnlyWhileNothingIsHeld(t *testing.T) {
	c := configFor(t.TempDir(), firstBoot)
	c.Size = MinSize
	j := fill(t, start(t, c))
	j.config.Size *= 2
	if j = after(t, j, firstBoot); !whole(j) || j.Usage().Size > MinSize {
		t.Fatalf("%+v", j.Usage())
	}
	_, err := ask(j, shelf.Request{Op: shelf.Delete, A: 1})
	if must(t, err); after(t, j, firstBoot).Usage().Size <= MinSize {
		t.Error("it has not grown")
	}
}

func TestAFullJournalRefusesAndReusesItsSpace(t *testing.T) {
	c, batch := configFor(t.TempDir(), firstBoot), make([]byte, 1<<20)
	c.Size = MinSize
	j, number := start(t, c), uint64(1)
	for ; number < 30; number++ {
		must(t, add(j, number, max(number, 4)-4, batch))
	}
	var err error
	for ; err == nil; number++ {
		err = add(j, number, 0, batch)
	}
	if info, _ := os.Stat(j.path); !errors.Is(err, shelf.ErrNoRoom) || j.Fault() != nil || info.Size() > MinSize {
		t.Errorf("%v; fault: %v; %d bytes", err, j.Fault(), info.Size())
	}
}

func TestAnotherClustersLogsAreNotOfferedAsOrphans(t *testing.T) {
	j := written(t)
	j.config.Cluster = func() uint64 { return 2 }
	j = after(t, j, firstBoot)
	if ids, err := ask(j, shelf.Request{Op: shelf.List}); err != nil || len(ids) != 0 || j.Strangers() != 1 {
		t.Errorf("%x, %v", ids, err)
	}
}

func TestOpensTheFixture(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(fixture)))
	if !whole(start(t, configFor(dir, secondBoot))) {
		t.Fatal("the journal is not whole")
	}
}

func FuzzServe(f *testing.F) {
	f.Add(LookupRequest(id, logstore.Query{View: core.View{Through: 1}, UpTo: 1, End: 4096}))
	f.Add(encodeSummary(core.Summary{Last: 2}))
	for op := range shelf.Doubt + 1 {
		f.Add(shelf.Request{Op: op, ID: id, A: 2, Data: []byte{2, 0, 0, 0, 0, 0, 0, 0, 0}}.Encode(nil))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		j := start(t, configFor("", firstBoot))
		_, err := ask(j, shelf.Request{Op: shelf.Log, A: 1, Data: []byte{2, 0, 0, 0, 0, 0, 0, 0, 0}})
		if must(t, err); len(j.Serve(request, nil)) == 0 || j.Fault() != nil {
			t.Fatalf("no reply, or the fault %v", j.Fault())
		}
		if s, err := ParseSummary(request); err == nil && s.Flushed >= s.Last {
			t.Fatalf("%+v", s)
		}
	})
}

func TestAJournalIsNotBegunAnewOnAnotherFileSystem(t *testing.T) {
	c := configFor(t.TempDir(), firstBoot)
	c.Path, c.Size = filepath.Join(t.TempDir(), "journal"), MinSize
	j := start(t, c)
	must(t, errors.Join(os.Remove(c.Path), os.WriteFile(notePath(c), []byte(c.Path+"\nanother"), 0o600)))
	j = after(t, j, firstBoot)
	if _, err := os.Stat(c.Path); err == nil || j.Fault() == nil || !strings.Contains(j.Fault().Error(), notePath(c)) {
		t.Fatalf("the file: %v; the fault: %v", err, j.Fault())
	}
	must(t, errors.Join(os.Remove(notePath(c)), j.Tend()))
}
