package bench

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const hotImageSize = 128 * mib

// memoryImage writes random bytes to a file on tmpfs.
func memoryImage(b *testing.B, size int) (path string, data []byte) {
	b.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "cardd-bench")
	rig.Must(b, err)
	b.Cleanup(func() { _ = os.RemoveAll(dir) })
	path, data = filepath.Join(dir, "image.img"), rig.Random(1, size)
	rig.Must(b, os.WriteFile(path, data, 0o600))
	return path, data
}

// tunedTgt serves an image of its own with tgt, and returns its URL. Untuned,
// tgt is several times slower on large reads, which would be no fair peer.
func tunedTgt(b *testing.B) string {
	b.Helper()
	testenv.Need(b, "tgtd")
	image, _ := memoryImage(b, hotImageSize)
	portal := rig.FreeAddress(b)
	_, control, _ := net.SplitHostPort(portal)
	// By default its allocator returns each large buffer to the kernel, and pays page faults for the next.
	rig.Spawn(b, filepath.Join(b.TempDir(), "tgtd.log"), "env", "MALLOC_MMAP_THRESHOLD_=16777216", "MALLOC_TRIM_THRESHOLD_=268435456",
		"tgtd", "--foreground", "-C", control, "--iscsi", "portal="+portal)
	testenv.Eventually(b, func() error { return exec.Command("tgtadm", "-C", control, "--mode", "system", "--op", "show").Run() })
	admin := func(args ...string) {
		rig.Run(b, append([]string{"tgtadm", "-C", control, "--lld", "iscsi", "--tid", "1"}, args...)...)
	}
	const name = "iqn.2026-12.local.tgt:bench"
	admin("--mode", "target", "--op", "new", "--targetname", name)
	admin("--mode", "logicalunit", "--op", "new", "--lun", "1", "--backing-store", image)
	admin("--mode", "target", "--op", "bind", "--initiator-address", "127.0.0.1")
	for key, value := range map[string]string{
		"MaxRecvDataSegmentLength": "262144", "MaxXmitDataSegmentLength": "262144", "FirstBurstLength": "262144", "InitialR2T": "No",
	} {
		admin("--mode", "target", "--op", "update", "--name", key, "--value", value)
	}
	return "iscsi://" + portal + "/" + name + "/1"
}

// hotVolume serves an image on tmpfs, all of it cached, and returns its URL at the owner.
func hotVolume(b *testing.B, nodes int) string {
	b.Helper()
	image, data := memoryImage(b, hotImageSize)
	owner := rig.New(b, nodes, rig.M{"name": "hot", "backend": image}).Set("cache", rig.M{"memory": "256MiB"}).Start().Nodes[0]
	owner.Cardd("volume", "move", "hot", owner.Name, "--pin")
	session := owner.Login("hot")
	for range 2 {
		whole(data).run(b, session)
	}
	rig.Must(b, session.Close())
	return owner.URL("hot")
}

func lastNumber(b *testing.B, pattern, output string) float64 {
	b.Helper()
	matches := regexp.MustCompile(pattern).FindAllStringSubmatch(output, -1)
	if matches == nil {
		b.Fatalf("no %q in: %s", pattern, output)
	}
	value, err := strconv.ParseFloat(matches[len(matches)-1][1], 64)
	rig.Must(b, err)
	return value
}

// readIOPS measures random reads with libiscsi.
func readIOPS(b *testing.B, url string, size, depth int) func() float64 {
	return readIOPSFor(b, url, size, depth, 2)
}

func readIOPSFor(b *testing.B, url string, size, depth, seconds int) func() float64 {
	testenv.Need(b, "iscsi-perf")
	return func() float64 {
		return lastNumber(b, `iops average (\d+)`, rig.Run(b, "iscsi-perf", "-r", "-t", fmt.Sprint(seconds), "-m", fmt.Sprint(depth), "-b", fmt.Sprint(size/512), url))
	}
}

// writeIOPS measures writes with QEMU, which can only repeat one byte; it is not zero.
func writeIOPS(b *testing.B, url string, size, depth, count int) func() float64 {
	testenv.Need(b, "qemu-img")
	return func() float64 {
		output := rig.Run(b, "qemu-img", "bench", "-f", "raw", "-t", "none", "-w", "--pattern", "165",
			"-c", fmt.Sprint(count), "-d", fmt.Sprint(depth), "-s", fmt.Sprint(size), url)
		return float64(count) / lastNumber(b, `completed in ([\d.]+) seconds`, output)
	}
}

func aloneAndInACluster(b *testing.B, measure func(b *testing.B, where, ours, theirs string)) {
	for _, nodes := range []int{1, 3} {
		b.Run(fmt.Sprint("nodes=", nodes), func(b *testing.B) {
			measure(b, map[int]string{1: "one node", 3: "owner of three"}[nodes], hotVolume(b, nodes), tunedTgt(b))
		})
	}
}

func BenchmarkB1CachedReads(b *testing.B) {
	aloneAndInACluster(b, func(b *testing.B, where, ours, theirs string) {
		for _, c := range []struct {
			size, depth int
			times       float64
		}{{4 * kib, 1, 1.15}, {4 * kib, 32, 3}, {128 * kib, 8, 2}} {
			iops := inTurn(readIOPS(b, ours, c.size, c.depth), readIOPS(b, theirs, c.size, c.depth))
			report(b, "B1", fmt.Sprintf("Cached %d KiB reads, depth %d, %s: times tgt", c.size/kib, c.depth, where),
				iops[0]/iops[1], atLeast(c.times), "%.0f against %.0f IOPS", iops[0], iops[1])
		}
	})
}

func BenchmarkB2Writes(b *testing.B) {
	aloneAndInACluster(b, func(b *testing.B, where, ours, theirs string) {
		for _, c := range []struct {
			size, depth, count int
			times              float64
		}{{4 * kib, 32, 80_000, 1.5}, {128 * kib, 8, 20_000, 1}} {
			iops := inTurn(writeIOPS(b, ours, c.size, c.depth, c.count), writeIOPS(b, theirs, c.size, c.depth, c.count))
			report(b, "B2", fmt.Sprintf("%d KiB writes, depth %d, %s: times tgt", c.size/kib, c.depth, where),
				iops[0]/iops[1], atLeast(c.times), "%.0f against %.0f IOPS", iops[0], iops[1])
		}
	})
}
