package nbd

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must    = disktest.Must
	patient = Limits{Handshake: time.Minute, Reconnect: time.Minute, Reply: time.Minute}
	hasty   = Limits{Handshake: time.Minute, Reconnect: 500 * time.Millisecond, Reply: 500 * time.Millisecond}
	memory  = []string{"nbdkit", "memory", "1M"}
)

func connect(t *testing.T, s *disktest.Server, limits Limits) *Client {
	t.Helper()
	c, err := Open(s.URL, false, limits, zap.NewNop())
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func TestUnflushedWritesSurviveAServerThatForgets(t *testing.T) {
	server := disktest.Serve(t, memory...)
	c := connect(t, server, patient)
	rng, model := rand.New(rand.NewPCG(1, 1)), make([]byte, c.Size())
	for range 3 {
		for range 50 {
			off, length := disktest.Range(rng, c.Size())
			if part := model[off : off+length]; rng.IntN(4) == 0 {
				clear(part)
				must(t, c.Trim(off, length))
			} else {
				copy(part, disktest.Random(rng, length))
				must(t, c.Write(part, off))
			}
		}
		server.Restart(memory...)
		disktest.Expect(t, c, model, 0)
	}
	server.Restart(memory...)
	must(t, c.Flush())
	disktest.Expect(t, connect(t, server, patient), model, 0)
}

func TestRequestsRideOutRestarts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	model := make([]byte, 1<<20)
	must(t, os.WriteFile(path, model, 0o600))
	command := []string{"nbdkit", "--filter=delay", "file", path, "wdelay=2ms"}
	server := disktest.Serve(t, command...)
	c := connect(t, server, patient)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 3 {
			disktest.Interleave(t, c, model, 9000)
		}
	}()
	for range 3 {
		must(t, c.Flush())
		server.Restart(command...)
	}
	<-done
}

func TestCopiesOfUnflushedWritesAreBounded(t *testing.T) {
	c := connect(t, disktest.Serve(t, "nbdkit", "null", "1G"), patient)
	p := make([]byte, pagebuf.Max)
	for range maxUnflushed/len(p) + 2 {
		must(t, c.Write(p, 0))
		if _, bytes := c.unflushed.usage(); bytes > maxUnflushed {
			t.Fatalf("%d bytes are kept", bytes)
		}
	}
}

func TestFailedFlushRepeatsTheWrites(t *testing.T) {
	dir := t.TempDir()
	c := connect(t, disktest.Serve(t, "nbdkit", "eval", "can_multi_conn=exit 0", "get_size=echo 1M", "pread=exit 1",
		fmt.Sprintf("pwrite=cat >>%q", dir+"/written"),
		fmt.Sprintf("flush=test -e %[1]q && exit; touch %[1]q; echo EIO >&2; exit 1", dir+"/failed")), patient)
	must(t, c.Write([]byte("data"), 0))
	if c.Flush() == nil {
		t.Fatal("the first flush succeeded")
	}
	must(t, c.Flush())
	if got, err := os.ReadFile(dir + "/written"); string(got) != "datadata" {
		t.Errorf("the server got %q: %v", got, err)
	}
}

func TestServerErrorsKeepTheirMeaning(t *testing.T) {
	for errno, want := range map[string]error{"ENOSPC": disk.ErrNoSpace, "EPERM": disk.ErrReadOnly, "EIO": nil} {
		trigger := filepath.Join(t.TempDir(), "fail")
		must(t, os.WriteFile(trigger, nil, 0o600))
		c := connect(t, disktest.Serve(t, "nbdkit", "--filter=error", "memory", "1M", "error="+errno, "error-rate=1", "error-file="+trigger), patient)
		for _, err := range []error{c.Write([]byte{1}, 0), c.Read(make([]byte, 1), 0), c.Trim(0, 1)} {
			if err == nil || want != nil && !errors.Is(err, want) || errors.Is(err, disk.ErrUnavailable) {
				t.Errorf("%s became %v", errno, err)
			}
		}
		must(t, os.Remove(trigger))
		must(t, c.Write([]byte{1}, 0))
	}
}

func TestAbsentServerIsUnavailable(t *testing.T) {
	server := disktest.Serve(t, memory...)
	c := connect(t, server, hasty)
	server.Kill()
	wantError(t, c.Read(make([]byte, 1), 0), disk.ErrUnavailable)
	wantError(t, c.Check(), disk.ErrUnavailable)
	server.Restart(memory...)
	testenv.Eventually(t, c.Check)
}

// In turn, these writes would wait for a quarter of an hour.
func TestOverlappingWritesWaitForAnAbsentServerTogether(t *testing.T) {
	server := disktest.Serve(t, memory...)
	c := connect(t, server, hasty)
	server.Kill()
	wantError(t, c.Read(make([]byte, 1), 0), disk.ErrUnavailable)
	results := make(chan error, 2000)
	for range cap(results) {
		go func() { results <- c.Write(make([]byte, 512), 0) }()
	}
	testenv.Eventually(t, func() error {
		if waiting := cap(results) - len(results); waiting > 0 {
			return fmt.Errorf("%d writes still wait", waiting)
		}
		return nil
	})
	for range cap(results) {
		wantError(t, <-results, disk.ErrUnavailable)
	}
}

func TestHungServerIsUnavailable(t *testing.T) {
	server := disktest.Serve(t, memory...)
	c := connect(t, server, hasty)
	server.Pause()
	wantError(t, c.Write([]byte("old"), 0), disk.ErrUnavailable)
	server.Resume()
	testenv.Eventually(t, func() error { return c.Write([]byte("new"), 0) })
	disktest.Expect(t, connect(t, server, patient), []byte("new"), 0)
}

func TestWriteThatTimedOutCannotOvertakeALaterOne(t *testing.T) {
	dir := t.TempDir()
	stall := fmt.Sprintf(`pwrite=cd %q; d=$(cat); while [ $d = old ] && [ ! -e go ] && touch stalled; do sleep 0.02; done`, dir)
	c := connect(t, disktest.Serve(t, "nbdkit", "eval", "get_size=echo 1M", "thread_model=echo parallel", "pread=exit 1", stall), hasty)
	wantError(t, c.Write([]byte("old"), 0), disk.ErrUnavailable)
	// On a busy machine the server may give up before it starts the write.
	if _, err := os.Stat(dir + "/stalled"); err == nil {
		wantError(t, c.Write([]byte("new"), 0), disk.ErrUnavailable)
		// This server offers no flush. Success would let the caller close the client and open another.
		wantError(t, c.Flush(), disk.ErrUnavailable)
	}
	must(t, os.WriteFile(dir+"/go", nil, 0o600))
	testenv.Eventually(t, c.Check)
}

func TestExportMayGrowButNotShrink(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, os.WriteFile(path, make([]byte, 4096), 0o600))
	server := disktest.Serve(t, "nbdkit", "file", path)
	c := connect(t, server, patient)
	wantError(t, c.Grow(8192), disk.ErrNoSpace)
	must(t, os.Truncate(path, 8192))
	must(t, c.Grow(8192))
	must(t, c.Write([]byte{1}, 8191))

	server.Restart("nbdkit", "memory", "4096")
	testenv.Eventually(t, func() error {
		if err := c.Check(); !errors.Is(err, disk.ErrUnavailable) || !strings.Contains(err.Error(), "shrank") {
			return fmt.Errorf("the check gave %w", err)
		}
		return nil
	})
}

func TestOpenNamesTheObstacle(t *testing.T) {
	_, err := Open(disktest.Serve(t, "nbdkit", "-r", "memory", "1M").URL, false, patient, zap.NewNop())
	wantError(t, err, disk.ErrReadOnly)
	_, err = Open(disktest.Serve(t, "qemu-nbd", "-t", "-f", "raw", "null-co://").URL+"/other", true, patient, zap.NewNop())
	wantError(t, err, fs.ErrNotExist)
}
