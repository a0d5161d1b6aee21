package bench

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/tests/internal/rig"
)

func secondsOf(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

// rcloneCopy copies between a file and s3:BUCKET/PREFIX, with no config of the user's.
func rcloneCopy(b *testing.B, server *s3test.Server, from, to string) {
	rig.Run(b, "env", "-i", "HOME="+b.TempDir(), s3test.Tool(b, "rclone"), "copy", "--config", "", "--s3-provider", "SeaweedFS", "--s3-no-check-bucket",
		"--s3-endpoint", server.Endpoint, "--s3-access-key-id", s3test.AccessKey, "--s3-secret-access-key", s3test.SecretKey, from, to)
}

func nodeWithStore(b *testing.B, store conf.Backup, pool string) *rig.Node {
	c := rig.New(b, 1).Set("backup", s3test.Section(store))
	poolKinds[pool](b, c, b.TempDir())
	return c.Start().Nodes[0]
}

func BenchmarkB18Backups(b *testing.B) {
	server := s3test.Start(b)
	for _, pool := range []string{"directory", "file"} {
		b.Run(pool, func(b *testing.B) { backupSpeed(b, server, pool) })
	}
	b.Run("second", func(b *testing.B) { secondBackup(b, server) })
}

func backupSpeed(b *testing.B, server *s3test.Server, pool string) {
	const size = 512 * mib
	image, data := rig.Image(b, 1, size)
	store := server.Config(b)
	n := nodeWithStore(b, store, pool)
	n.Cardd("volume", "import", "db", image)
	n.Cardd("snapshot", "create", "db@full")
	rig.Run(b, "sync")

	remote, idle := "", residentMiB(b, n, "VmHWM")
	var backupPeak float64
	var first []float64
	took := inTurn(func() float64 {
		remote = ":s3:" + s3test.Bucket + "/" + rand.Text()
		defer rig.Run(b, "sync")
		return secondsOf(func() { rcloneCopy(b, server, image, remote) })
	}, func() float64 {
		defer rig.Run(b, "sync")
		seconds := secondsOf(func() { n.Cardd("backup", "create", "db@full") })
		backupPeak = cmp.Or(backupPeak, residentMiB(b, n, "VmHWM"))
		return seconds
	}, func() float64 {
		dir := b.TempDir()
		defer os.RemoveAll(dir)
		// A restore ends with its data on the disk.
		seconds := secondsOf(func() { rcloneCopy(b, server, remote, dir) })
		first = append(first, seconds)
		return seconds + secondsOf(func() { rig.Run(b, "sync", filepath.Join(dir, filepath.Base(image))) })
	}, func() float64 {
		seconds := secondsOf(func() {
			n.Cardd("backup", "restore", "db@full", "back")
			awaitRestored(b, n, "back")
		})
		n.Cardd("backup", "delete", "db@full", "--yes")
		session := n.Login("back")
		whole(data).run(b, session)
		rig.Must(b, session.Close())
		n.Cardd("volume", "delete", "back", "--yes")
		rig.Run(b, "sync")
		return seconds
	})
	rate := func(seconds float64) float64 { return size / mib / seconds }
	report(b, "B18", "A full backup from a pool in a "+pool+", against `rclone copy`", took[0]/took[1], atLeast(0.7), "%.0f and %.0f MiB/s", rate(took[1]), rate(took[0]))
	report(b, "B18", "The memory that this backup adds to the node's peak, MiB", backupPeak-idle, atMost(256), "pool in a %s", pool)
	unsynced := percentile(first, 50)
	report(b, "B18", "A full restore to a pool in a "+pool+", against `rclone copy`", unsynced/took[3], atLeast(0.7), "%.0f and %.0f MiB/s; rclone with a sync, as a restore has, %.0f",
		rate(took[3]), rate(unsynced), rate(took[2]))
}

func awaitRestored(b *testing.B, n *rig.Node, volume string) {
	for deadline := time.Now().Add(30 * time.Second); n.Volume(volume).Restoring != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("%s is still being restored", volume)
		}
	}
}

func secondBackup(b *testing.B, server *s3test.Server) {
	const size, start = 256 * mib, 9 << 40
	store, data := server.Config(b), rig.Random(1, size)
	n := nodeWithStore(b, store, "directory")
	n.Cardd("volume", "create", "db", "--size", "16TiB", "--format", "qcow2")
	db, last := n.Login("db"), ""
	backUp := func(name string) (grew int64) {
		_, before := s3test.Objects(b, store)
		last = "db@" + strings.ToLower(strings.ReplaceAll(name, " ", "-"))
		n.Cardd("snapshot", "create", last)
		n.Cardd("backup", "create", last)
		_, after := s3test.Objects(b, store)
		return after - before
	}
	rig.Write(b, db, data, start)
	backUp("full")
	for round, c := range []struct {
		name          string
		length, count int
	}{{"64 KiB", 64 * kib, 256}, {"4 KiB", 4 * kib, 2048}, {"few 4 KiB", 4 * kib, 64}} {
		fresh, next := rig.Random(uint64(2+round), c.length*c.count), shuffled(c.length, size)
		for i, change := range slices.Collect(slices.Chunk(fresh, c.length)) {
			off := next(int64(i))
			rig.Write(b, db, change, start+off)
			copy(data[off:], change)
		}
		grew := backUp(c.name)
		report(b, "B18", fmt.Sprintf("What a backup stores after %d scattered writes of %d KiB, against them", c.count, c.length/kib),
			float64(grew)/float64(len(fresh)), atMost(2), "%d KiB for %d KiB, in 256 MiB of a 16 TiB volume", grew/kib, len(fresh)/kib)
	}

	fresh := nodeWithStore(b, store, "directory")
	round := 0
	took := inTurn(func() float64 {
		round++
		name, off := fmt.Sprint("back-", round), int64(size-round*10*mib)
		defer awaitRestored(b, fresh, name)
		return secondsOf(func() {
			fresh.Cardd("backup", "restore", last, name)
			rig.Expect(b, fresh.Login(name), data[off:][:4*kib], start+off)
		})
	})
	rig.Expect(b, fresh.Login("back-1"), data, start)
	report(b, "B18", "From `backup restore` to the first read of a 16 TiB volume, s", took[0], atMost(2), "on a new cluster")
}
