package backend_test

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const size = 3 << 20

var must = disktest.Must

func newFile(t *testing.T, size int64) string {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, backend.Create(path, size))
	return path
}

func open(t *testing.T, location string, o backend.Options) backend.Disk {
	t.Helper()
	d, err := backend.Open(location, o)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func loopDevice(t *testing.T, path, sectorSize string) string {
	out, err := exec.Command("losetup", "--find", "--show", "--sector-size", sectorSize, path).Output()
	if err != nil {
		t.Skipf("SKIPPED: a loop device needs root and losetup: %v", err)
	}
	device := strings.TrimSpace(string(out))
	t.Cleanup(func() { disktest.Run(t, "losetup", "--detach", device) })
	return device
}

func TestEveryBackendBehavesAsADisk(t *testing.T) {
	nbdkit := func(args ...string) func(*testing.T) string {
		return func(t *testing.T) string { return disktest.Serve(t, append([]string{"nbdkit"}, args...)...).URL }
	}
	for name, locate := range map[string]func(*testing.T) string{
		"file":             func(t *testing.T) string { return newFile(t, size) },
		"file of odd size": func(t *testing.T) string { return newFile(t, size+1234) },
		"tmpfs": func(t *testing.T) string {
			dir, err := os.MkdirTemp("/dev/shm", "cardd")
			if err != nil {
				t.Skipf("SKIPPED: %v", err)
			}
			t.Cleanup(func() { os.RemoveAll(dir) })
			must(t, backend.Create(dir+"/disk.img", size+1))
			return dir + "/disk.img"
		},
		"device":                    func(t *testing.T) string { return loopDevice(t, newFile(t, size), "512") },
		"device with 4 KiB sectors": func(t *testing.T) string { return loopDevice(t, newFile(t, size), "4096") },
		"nbdkit":                    nbdkit("memory", "3M"),
		"nbdkit, simple replies":    nbdkit("--no-sr", "memory", "3M"),
		"nbdkit, plain newstyle":    nbdkit("--mask-handshake=0", "memory", "3M"),
		"nbdkit, no zeroing":        nbdkit("--filter=nozero", "memory", "3M"),
		"nbdkit, strict blocks": nbdkit("--filter=blocksize-policy", "memory", "3M", "blocksize-minimum=4096",
			"blocksize-preferred=4096", "blocksize-maximum=65536", "blocksize-error-policy=error"),
		"qemu-nbd": func(t *testing.T) string {
			return disktest.Serve(t, "qemu-nbd", "-t", "-f", "raw", "--discard=unmap", "-x", "a b", newFile(t, size)).URL + "/a%20b"
		},
	} {
		t.Run(name, func(t *testing.T) {
			location := locate(t)
			d := open(t, location, backend.Options{Fence: true, FenceKey: 1<<32 | 1})
			model := make([]byte, d.Size())
			rng := rand.New(rand.NewPCG(1, 2))
			copy(model[7:], disktest.Random(rng, size-100)) // longer than a bounce buffer
			must(t, d.Write(model[7:], 7))
			disktest.Exercise(t, d, model, rng, 250)
			disktest.Interleave(t, d, model, 300)
			disktest.Race(t, d, model)
			must(t, d.(backend.Checker).Check())
			if d.Write([]byte{1, 2}, d.Size()-1) == nil || d.Read(make([]byte, 1), -1) == nil {
				t.Error("a request outside the disk succeeded")
			}
			must(t, d.Close())
			wantError(t, d.Read(make([]byte, 1), 0), backend.ErrUnavailable)

			again := open(t, location, backend.Options{ReadOnly: true})
			if again.Size() != int64(len(model)) {
				t.Fatalf("the size changed from %d to %d", len(model), again.Size())
			}
			disktest.Expect(t, again, model, 0)
			wantError(t, again.Write([]byte{1}, 0), backend.ErrReadOnly)
			wantError(t, again.Trim(0, 1), backend.ErrReadOnly)
		})
	}
}

func TestTrimLeavesAHole(t *testing.T) {
	path := newFile(t, size)
	for _, location := range []string{path, disktest.Serve(t, "nbdkit", "file", path).URL} {
		d := open(t, location, backend.Options{})
		must(t, d.Write(disktest.Random(rand.New(rand.NewPCG(1, 1)), size), 0))
		must(t, d.Trim(1<<20, 1<<20))
		must(t, d.Flush())
		run, mapped, err := d.(backend.Mapper).Mapped(1<<20, 2<<20)
		if run != 1<<20 || mapped || err != nil {
			t.Errorf("%s: Mapped = %d, %v, %v", location, run, mapped, err)
		}
	}
}

func TestFenceAdmitsOneWriter(t *testing.T) {
	testenv.Need(t, "qemu-img")
	path := newFile(t, size)
	fence := backend.Options{Fence: true}
	first := open(t, path, fence)
	_, err := backend.Open(path, fence)
	wantError(t, err, backend.ErrFenced)

	must(t, open(t, path, backend.Options{ReadOnly: true, Fence: true}).Close())
	if c, err := backend.Probe(path); err != nil || !c.Locks || c.Reservations {
		t.Errorf("Probe = %+v, %v", c, err)
	}
	out, err := exec.Command("qemu-img", "resize", "-f", "raw", path, "+1M").CombinedOutput()
	if err == nil || !strings.Contains(string(out), "lock") {
		t.Errorf("QEMU was not locked out: %v: %s", err, out)
	}
	disktest.Run(t, "qemu-img", "compare", "-U", path, path)

	must(t, first.Close())
	must(t, open(t, path, fence).Close())

	open(t, disktest.Serve(t, "qemu-nbd", "-t", "-f", "raw", path).URL, backend.Options{})
	_, err = backend.Open(path, fence)
	wantError(t, err, backend.ErrFenced)
}

func TestDeviceIsFencedAndGrowsWithItsMedium(t *testing.T) {
	path := newFile(t, size)
	device := loopDevice(t, path, "512")
	d := open(t, device, backend.Options{Fence: true})
	_, err := backend.Open(device, backend.Options{Fence: true})
	wantError(t, err, backend.ErrFenced)
	if c, err := backend.Probe(device); err != nil || c != (backend.Capabilities{Direct: true, Locks: true}) {
		t.Errorf("Probe = %+v, %v", c, err)
	}
	wantError(t, d.(backend.Grower).Grow(2*size), backend.ErrNoSpace)
	must(t, os.Truncate(path, 2*size))
	disktest.Run(t, "losetup", "--set-capacity", device)
	must(t, d.(backend.Grower).Grow(2*size))
	must(t, d.Write([]byte{1}, 2*size-1))
}

func TestFileGrows(t *testing.T) {
	path := newFile(t, 4096)
	d := open(t, path, backend.Options{})
	var model []byte
	for _, next := range []int64{5000, 5001, 70000, 1 << 17} {
		must(t, d.(backend.Grower).Grow(next))
		model = append(model, make([]byte, next-int64(len(model)))...)
		disktest.Exercise(t, d, model, rand.New(rand.NewPCG(uint64(next), 0)), 30)
		if info, err := os.Stat(path); err != nil || info.Size() != next {
			t.Fatalf("the file is not %d bytes long: %v", next, err)
		}
	}
}

func TestTruncatedFileDoesNotReadAsZeros(t *testing.T) {
	path := newFile(t, size)
	d := open(t, path, backend.Options{})
	must(t, os.Truncate(path, 4096))
	if _, mapped, _ := d.(backend.Mapper).Mapped(8192, 512); !mapped || d.Read(make([]byte, 512), 8192) == nil {
		t.Error("lost bytes passed for zeros")
	}
	wantError(t, d.(backend.Checker).Check(), backend.ErrUnavailable)
}

func TestOpenRefusesWhatIsNoDisk(t *testing.T) {
	dir := t.TempDir()
	must(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	for _, location := range []string{dir, dir + "/fifo", os.DevNull, "", "nbd://", "nbds://127.0.0.1:1"} {
		if _, err := backend.Open(location, backend.Options{ReadOnly: true}); err == nil {
			t.Errorf("opened %q", location)
		}
	}
	_, err := backend.Open(dir+"/missing", backend.Options{})
	wantError(t, err, fs.ErrNotExist)
}

func TestCreateNeverOverwrites(t *testing.T) {
	path := newFile(t, size)
	wantError(t, backend.Create(path, 1), fs.ErrExist)
	wantError(t, backend.CreateQcow2(path, backend.ImageInfo{Size: 512}), fs.ErrExist)
	wantError(t, backend.Create(filepath.Dir(path)+"/no/file", 1), fs.ErrNotExist)
	if names, err := os.ReadDir(filepath.Dir(path)); err != nil || len(names) != 1 {
		t.Errorf("the directory holds %v: %v", names, err)
	}
	if got := open(t, path, backend.Options{}).Size(); got != size {
		t.Errorf("the size is %d", got)
	}
}

func TestFingerprintFollowsTheContent(t *testing.T) {
	path := newFile(t, size)
	for _, location := range []string{path, disktest.Serve(t, "nbdkit", "memory", "3M").URL} {
		must(t, os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
		fingerprint := func() string {
			print, err := backend.Fingerprint(open(t, location, backend.Options{ReadOnly: true}))
			must(t, err)
			return print
		}
		before := fingerprint()
		d := open(t, location, backend.Options{Fence: true})
		if fingerprint() != before {
			t.Errorf("%s: the fingerprint changed by itself", location)
		}
		must(t, d.Write([]byte{1}, 0))
		if fingerprint() == before {
			t.Errorf("%s: a write went unnoticed", location)
		}
	}
}

func TestQcow2CloneOfAnExport(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	model := disktest.Random(rng, size)
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/raw", model, 0o600))
	disktest.Run(t, "qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", dir+"/raw", dir+"/base")
	url := disktest.Serve(t, "nbdkit", "-r", "file", dir+"/base").URL
	base, err := backend.OpenQcow2(open(t, url, backend.Options{ReadOnly: true}), nil, true)
	must(t, err)
	_, err = backend.InspectQcow2(base)
	wantError(t, err, backend.ErrNotQcow2)

	info := backend.ImageInfo{Size: size, BackingFile: "base", BackingFormat: "qcow2"}
	must(t, backend.CreateQcow2(dir+"/top", info))
	file := open(t, dir+"/top", backend.Options{Fence: true})
	if got, err := backend.InspectQcow2(file); got != info || err != nil {
		t.Fatalf("InspectQcow2 = %+v, %v", got, err)
	}
	top, err := backend.OpenQcow2(file, base, false)
	must(t, err)
	disktest.Exercise(t, top, model, rng, 100)
	disktest.Interleave(t, top, model, 5000)

	// A reader outlasts a merge that lengthens the file behind it.
	reader, err := backend.OpenQcow2(open(t, dir+"/top", backend.Options{ReadOnly: true}), base, true)
	must(t, err)
	must(t, top.Absorb(0, size))
	must(t, top.Rebase(nil, "", ""))
	must(t, top.Close())
	disktest.Expect(t, reader, model, 0)

	must(t, os.WriteFile(dir+"/raw", model, 0o600))
	must(t, os.Remove(dir+"/base"))
	disktest.Run(t, "qemu-img", "check", dir+"/top")
	disktest.Run(t, "qemu-img", "compare", "-F", "raw", dir+"/top", dir+"/raw")
}
