package held

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"go.uber.org/zap"
	"pgregory.net/rapid"

	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const id, fixture = 7, "../../../tests/fixtures/v2/journals"

var (
	must                  = banktest.Must
	firstBoot, secondBoot = bootID{1}, bootID{2}
)

// start stands for a new process: the last one is never closed unless a test does it.
func start(t *testing.T, dir string, boot bootID) *Journals {
	s, err := shelf.New(32 << 20)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return open(s, dir, boot, zap.NewNop())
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
func written(t *testing.T) *Journals {
	j := start(t, t.TempDir(), firstBoot)
	must(t, errors.Join(add(j, 1, 0, []byte("one")), add(j, 2, 0, []byte("two")), add(j, 3, 1, []byte("three"))))
	return j
}

func whole(j *Journals) bool { return string(fetch(j, 2)) == "two" && string(fetch(j, 3)) == "three" }

func missing(j *Journals) bool {
	_, err := ask(j, shelf.Request{Op: shelf.Seal})
	return errors.Is(err, shelf.ErrMissing)
}

func TestBatchesOutliveTheProcessInABoundedFile(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		j := start(t, t.TempDir(), firstBoot)
		var batches [][]byte
		var dropped, peak int
		for number := range rapid.IntRange(1, 60).Draw(rt, "batches") {
			batches = append(batches, bytes.Repeat([]byte{byte(number)}, rapid.SampledFrom([]int{1, 4096, 70_000}).Draw(rt, "size")))
			peak = max(peak, len(slices.Concat(batches[dropped:]...)))
			dropped = rapid.IntRange(dropped, number).Draw(rt, "dropped")
			must(t, add(j, uint64(number+1), uint64(dropped), batches[number]))
			if info, err := os.Stat(j.path(id)); err != nil || info.Size() > int64(4*peak+2*slack) {
				rt.Fatalf("%v, %v with at most %d bytes held", info, err, peak)
			}
		}
		j = start(t, j.dir, firstBoot)
		for i, want := range batches {
			if got := fetch(j, uint64(i+1)); i < dropped && got != nil || i >= dropped && !bytes.Equal(got, want) {
				rt.Fatalf("batch %d came back with %d bytes", i+1, len(got))
			}
		}
		if err := add(j, uint64(len(batches)+1), 0, []byte("more")); err == nil {
			rt.Fatal("a journal went on after a restart")
		}
		_, err := ask(j, shelf.Request{Op: shelf.Delete, A: 1})
		if left, _ := os.ReadDir(j.dir); err != nil || len(left) > 0 {
			rt.Fatalf("%v; left: %v", err, left)
		}
	})
}

func TestOnlyASyncedFileOutlivesTheHost(t *testing.T) {
	if !missing(start(t, written(t).dir, secondBoot)) {
		t.Error("a copy that may lack its tail passes as whole")
	}
	stopped := written(t)
	must(t, stopped.Close())
	if !whole(start(t, stopped.dir, secondBoot)) {
		t.Error("a clean stop lost the journal")
	}
	restarted := start(t, written(t).dir, firstBoot)
	if !whole(start(t, restarted.dir, secondBoot)) {
		t.Error("a journal that was read back was not synced")
	}
}

func TestASealOutlivesTheProcess(t *testing.T) {
	j := written(t)
	_, err := ask(j, shelf.Request{Op: shelf.Seal})
	must(t, err)
	if err := add(start(t, j.dir, firstBoot), 4, 0, []byte("late")); !errors.Is(err, shelf.ErrSealed) {
		t.Fatal(err)
	}
}

func TestATornTailIsIgnoredAndDamageIsNot(t *testing.T) {
	good, err := os.ReadFile(written(t).path(id))
	must(t, err)
	if _, batches, err := parse(frame(good, id, 4, []byte("four"))[:len(good)+10], id, firstBoot); err != nil || len(batches) != 2 {
		t.Fatalf("with a torn tail: %q, %v", batches, err)
	}
	for at := range good {
		flipped := bytes.Clone(good)
		flipped[at] ^= 4
		_, _, flipErr := parse(flipped, id, firstBoot)
		_, _, cutErr := parse(good[:at], id, firstBoot)
		dropped := at >= headerSize && at < headerSize+batchHeader+len("one")
		if !errors.Is(cutErr, errDamaged) || !dropped && !errors.Is(flipErr, errDamaged) {
			t.Fatalf("at byte %d: flipped %v, cut %v", at, flipErr, cutErr)
		}
	}
	j := written(t)
	must(t, os.Truncate(j.path(id), int64(len(good)-batchHeader-len("three"))))
	if !missing(start(t, j.dir, firstBoot)) {
		t.Error("a file without its last batch passes as whole")
	}
}

func TestAFailingDirectoryRefusesAndHeals(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"full": func(path string) error { return os.Symlink("/dev/full", path) },
		"gone": func(path string) error { return os.Remove(filepath.Dir(path)) },
		"pipe": func(path string) error { return syscall.Mkfifo(path, 0o600) },
	} {
		j := start(t, t.TempDir(), firstBoot)
		must(t, spoil(j.path(id)))
		_, pingErr := ask(j, shelf.Request{Op: shelf.Ping})
		if err := add(j, 1, 0, []byte("one")); pingErr != nil || !errors.Is(err, shelf.ErrStorage) || j.Fault() == nil {
			t.Fatalf("%s: %v, then %v with the fault %v", name, pingErr, err, j.Fault())
		}
		if _, err := ask(j, shelf.Request{Op: shelf.Ping}); !errors.Is(err, shelf.ErrStorage) {
			t.Fatalf("%s: it offers itself: %v", name, err)
		}
		remains := shelf.Request{Op: shelf.Append, Lasting: true, ID: id + 1, A: 1, Data: []byte("remains")}
		_, err := shelf.Result(j.ServeAnyhow(remains.Encode(nil), nil), nil)
		must(t, err)
		_, err = ask(j, shelf.Request{Op: shelf.Delete, A: 1})
		must(t, errors.Join(err, j.Mend(), add(j, 1, 0, []byte("one"))))
	}
}

func TestAWriteThatHangsIsRefused(t *testing.T) {
	j := written(t)
	stuck := j.find(id)
	stuck.mu.Lock() // as a write in the kernel holds it
	err := add(j, 4, 0, []byte("four"))
	stuck.mu.Unlock()
	if !errors.Is(err, shelf.ErrStorage) || j.Fault() == nil || !whole(j) {
		t.Fatalf("%v, with the fault %v", err, j.Fault())
	}
}

func TestOpensTheFixture(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(fixture)))
	if !whole(start(t, dir, secondBoot)) {
		t.Fatal("the journal is not whole")
	}
}

func FuzzParse(f *testing.F) {
	data, err := os.ReadFile(filepath.Join(fixture, "0000000000000007"))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(data[headerSize:], uint64(2), int64(73), int64(len(data)))
	f.Fuzz(func(t *testing.T, body []byte, first uint64, start, end int64) {
		_, _, _ = parse(body, id, firstBoot)
		data := append(header{id: id, first: first, start: start, end: end}.encode(), body...)
		_, batches, err := parse(data, id, firstBoot)
		var again []byte
		for i, batch := range batches {
			again = frame(again, id, first+uint64(i), batch)
		}
		if err == nil && !bytes.Equal(again, data[start:end]) {
			t.Fatal("the batches are not what the file holds")
		}
	})
}
