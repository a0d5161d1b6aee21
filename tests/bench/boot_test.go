package bench

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

// startServices is what the guest does with its root file system once that is mounted.
const startServices = `iscsid; multipath_start; udevadm trigger; udevadm settle
	iscsiadm --version; dmsetup version; e2fsck -V; sg_inq --version; find /etc /usr -type f | wc -l`

func BenchmarkBootProfile(b *testing.B) {
	image, err := os.ReadFile(guest.RootImage(b))
	rig.Must(b, err)
	path := filepath.Join(b.TempDir(), "root.qcow2")
	rig.Must(b, os.WriteFile(path, image, 0o600))
	base := rig.M{"name": "debian", "backend": rig.SharedDisk(b, path, rig.Far).URL, "format": "qcow2", "read_only": true}
	var (
		c     *rig.Cluster
		reads int64
	)
	boot := func(clone string, n *rig.Node) float64 {
		defer killAll(c)
		n.Cardd("volume", "create", clone, "--from", "debian")
		vm := guest.Start(b, guest.Options{Drive: n.URL(clone), Boot: true})
		vm.Run(startServices)
		var waited time.Duration
		reads, waited = vm.DriveReads()
		vm.Stop()
		n.Stop() // which stores the profile
		return 1e3 * waited.Seconds()
	}
	waits := inTurn(func() float64 {
		c = rig.Start(b, 3, base)
		return boot("first", c.Node("a"))
	}, func() float64 {
		return boot("second", c.Start().Node("b"))
	})
	report(b, "prefetch", "Linux boots from a cold cluster: read wait with a profile / without", waits[1]/waits[0], atMost(0.2),
		"%.0f / %.0f ms over %d reads", waits[1], waits[0], reads)
}
