package qcow2

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var must = disktest.Must

func diskOf(t testing.TB, data []byte) *memdisk.Disk {
	d := memdisk.New(int64(len(data)))
	must(t, errors.Join(d.Write(data, 0), d.Flush()))
	return d
}

func load(t testing.TB, path string) *memdisk.Disk {
	data, err := os.ReadFile(path)
	must(t, err)
	return diskOf(t, data)
}

func contents(t testing.TB, d disk.Disk) []byte {
	data := make([]byte, d.Size())
	must(t, d.Read(data, 0))
	return data
}

func save(t testing.TB, path string, data []byte) string {
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func newFile(t testing.TB, info Info) *memdisk.Disk {
	size, parts, err := Layout(info)
	must(t, err)
	d := memdisk.New(size)
	for off, p := range parts {
		must(t, d.Write(p, off))
	}
	must(t, d.Flush())
	return d
}

func open(t testing.TB, file, backing disk.Disk, readOnly bool) *Image {
	t.Helper()
	q, err := Open(file, backing, readOnly)
	must(t, err)
	return q
}

// sparse is content with data, holes, and a part that does not compress.
func sparse(rng *rand.Rand, size int64) []byte {
	data := disktest.Random(rng, size)
	for range 6 {
		off, length := disktest.Range(rng, size)
		clear(data[off : off+length])
	}
	for i := range data[:min(size/8, 1<<16)] {
		data[i] = byte(rng.Uint32())
	}
	return data
}

// overlay has QEMU make a compressed image of 1 MiB over dir/base, which is
// shorter, and returns the view that results.
func overlay(t testing.TB, rng *rand.Rand, dir, options string) (file, base *memdisk.Disk, view []byte) {
	const size = 1 << 20
	under := sparse(rng, size-70*sectorSize)
	view = sparse(rng, size)
	for off := 0; off < size; off += 1 << 18 {
		copy(view[off:off+1<<17], under[off:])
	}
	save(t, dir+"/base", under)
	disktest.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", save(t, dir+"/view", view), "-F", "raw", "-o", options, dir+"/image")
	disktest.Run(t, "qemu-img", "rebase", "-b", "base", "-F", "raw", dir+"/image")
	disktest.Run(t, "qemu-img", "convert", "-c", "-O", "qcow2", "-o", options, "-B", "base", "-F", "raw", dir+"/image", dir+"/packed")
	return load(t, dir+"/packed"), diskOf(t, under), view
}

// judge has QEMU check the image, and compare it with want. One that crashed may
// have leaks, or else a log, which is repaired in a copy.
func judge(t testing.TB, dir string, file *memdisk.Disk, want []byte, crashed bool) {
	t.Helper()
	const onlyLeaks = 3
	info, err := Inspect(file)
	must(t, err)
	mayLeak := crashed && !info.Logged
	if crashed && info.Logged {
		file = file.Clone()
		must(t, Repair(file))
	}
	path := save(t, filepath.Join(dir, "judged"), contents(t, file))
	check := exec.Command("qemu-img", "check", "-f", "qcow2", path)
	if out, err := check.CombinedOutput(); err != nil && (!mayLeak || check.ProcessState.ExitCode() != onlyLeaks) {
		t.Fatalf("qemu-img check: %v\n%.2000s", err, out)
	}
	if want != nil {
		disktest.Run(t, "qemu-img", "compare", "-f", "qcow2", "-F", "raw", path, save(t, filepath.Join(dir, "want"), want))
	}
}

func TestQEMUAgrees(t *testing.T) {
	for seed, options := range []string{
		"compat=1.1", "compat=0.10", "compression_type=zstd", "cluster_size=2M", "cluster_size=4096,refcount_bits=1",
		"cluster_size=512,refcount_bits=64", "cluster_size=8192,refcount_bits=4", "cluster_size=1024,compat=0.10",
		"extended_l2=on", "extended_l2=on,cluster_size=16K", "extended_l2=on,cluster_size=128K", "extended_l2=on,cluster_size=1M",
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(uint64(seed), 1))
			file, base, model := overlay(t, rng, dir, options)
			disktest.Expect(t, open(t, file, base, true), model, 0)
			q := open(t, file, base, false)
			disktest.Exercise(t, q, model, rng, 25)
			judge(t, dir, file, model, true) // as after kill -9

			model = append(model, make([]byte, 2<<20+sectorSize)...)
			must(t, q.Grow(int64(len(model))))
			disktest.Exercise(t, q, model, rng, 100)
			absorbed := make(chan error)
			go func() { absorbed <- q.Absorb(0, q.Size()) }()
			disktest.Interleave(t, q, model, 20000)
			must(t, errors.Join(<-absorbed, q.Rebase(nil, "", ""), q.Close(), os.Remove(dir+"/base")))
			judge(t, dir, file, model, false)
		})
	}
}

func TestTablesGrow(t *testing.T) {
	for _, c := range []struct {
		options     string
		write, size int64
	}{
		{"cluster_size=512,refcount_bits=64", 5 << 20, 1 << 30}, // the L1 table outgrows a refcount block
		{"cluster_size=64K", 1 << 20, 9 << 40},
		{"cluster_size=16K,extended_l2=on", 9 << 20, 1 << 36}, // and the log fills
	} {
		dir := t.TempDir()
		disktest.Run(t, "qemu-img", "create", "-f", "qcow2", "-o", c.options, dir+"/image", strconv.FormatInt(c.write, 10))
		file := load(t, dir+"/image")
		q := open(t, file, nil, false)
		data := disktest.Random(rand.New(rand.NewPCG(1, 1)), c.write)
		must(t, errors.Join(q.Write(data, 0), q.Grow(c.size), q.Write([]byte{7}, c.size-1), q.Trim(c.write, c.size-c.write-1), q.Close()))
		judge(t, dir, file, nil, false)
		disktest.Run(t, "qemu-io", "-c", "read -P 7 "+strconv.FormatInt(c.size-1, 10)+" 1", dir+"/judged")
		disktest.Expect(t, open(t, file, nil, true), data, 0)
	}
}

func TestGrowthHidesALongerBackingDisk(t *testing.T) {
	under := bytes.Repeat([]byte{1}, 1<<20)
	q := open(t, newFile(t, Info{Size: 1024}), diskOf(t, under), false)
	must(t, errors.Join(q.Write([]byte{1}, 0), q.Grow(1<<20)))
	clear(under[1024:])
	disktest.Expect(t, q, under, 0)
}

func TestUnsupportedImagesAreRefusedByName(t *testing.T) {
	dir := t.TempDir()
	create := func(options string) *memdisk.Disk {
		disktest.Run(t, "qemu-img", "create", "--object", "secret,id=key,data=test", "-f", "qcow2", "-o", options, dir+"/image", "1M")
		return load(t, dir+"/image")
	}
	for options, want := range map[string]string{
		"encrypt.format=aes,encrypt.key-secret=key": "encryption",
		"data_file=" + dir + "/data":                "external data file",
	} {
		if _, err := Open(create(options), nil, true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", options, err)
		}
	}
	dirty := create("lazy_refcounts=on")
	must(t, dirty.Write([]byte{featureDirty}, atIncompatible+7))
	disktest.Run(t, "qemu-img", "snapshot", "-c", "first", dir+"/image")
	for want, file := range map[string]disk.Disk{"dirty bit": dirty, "internal snapshots": load(t, dir+"/image")} {
		open(t, file, nil, true)
		if _, err := Open(file, nil, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", want, err)
		}
	}
}

func TestRebaseIsAtomicForNamesOfAnyLength(t *testing.T) {
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 1))
	disktest.Run(t, "qemu-img", "create", "-f", "qcow2", "-u", "-b", "first", "-F", "raw", dir+"/image", "1M")
	file := load(t, dir+"/image")
	q := open(t, file, nil, false)
	old := Info{Size: 1 << 20, BackingFile: "first", BackingFormat: "raw"}
	for i, length := range []int{1000, 1023, 400, 900, 3, 600} {
		next := Info{Size: 1 << 20, BackingFile: strings.Repeat(string(rune('a'+i)), length), BackingFormat: []string{"qcow2", "raw"}[i%2]}
		file.SetHook(func(memdisk.Op, int64, int64) error {
			for range 10 {
				lost := file.Clone()
				lost.Crash(rng)
				if got, err := Inspect(lost); got != old && got != next {
					t.Errorf("a power loss left %.40v: %v", got, err)
				}
			}
			return nil
		})
		must(t, q.Rebase(nil, next.BackingFile, next.BackingFormat))
		file.SetHook(nil)
		for _, image := range []disk.Disk{file, newFile(t, next)} {
			out := disktest.Run(t, "qemu-img", "info", save(t, dir+"/image", contents(t, image)))
			if !strings.Contains(out, "backing file: "+next.BackingFile+" ") || !strings.Contains(out, "backing file format: "+next.BackingFormat) {
				t.Fatalf("QEMU sees:\n%s", out)
			}
		}
		old = next
	}
}
