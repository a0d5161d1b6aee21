package bench

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

// longestOfQEMU is QEMU's slowest write, in seconds, while event runs and for a moment after.
func longestOfQEMU(b *testing.B, qemu *rig.QEMU, event func()) (longest float64) {
	over, ended := make(chan struct{}), make(chan error)
	go func() {
		var err error
		for after := 0; after < 100 && err == nil; {
			began := time.Now()
			err = qemu.Do("write -q 0 4k")
			longest = max(longest, time.Since(began).Seconds())
			select {
			case <-over:
				after++
			default:
			}
		}
		ended <- err
	}()
	event()
	close(over)
	rig.Must(b, <-ended)
	return longest
}

func BenchmarkRestartPause(b *testing.B) {
	for _, nodes := range []int{1, 2, 3} {
		var pauses []float64
		for _, kind := range []rig.PoolKind{rig.Directory, rig.File} {
			for _, write := range []string{"through", "back"} {
				c := rig.New(b, nodes, rig.M{"name": "db", "size": "64MiB", "write": write}).On(kind).Start()
				for round := range 4 {
					n, _ := c.Roles()
					if round%2 == 1 {
						n = c.Nodes[(slices.Index(c.Nodes, n)+1)%nodes]
					}
					qemu := rig.OpenWithQEMU(b, n.URL("db"))
					n.Cardd("volume", "move", "db", n.Name)
					pauses = append(pauses, longestOfQEMU(b, qemu, func() {
						n.Stop()
						n.Start()
					}))
					qemu.Close()
					c.Start()
				}
				for _, n := range c.Nodes {
					n.Kill()
				}
			}
		}
		report(b, "Restart", fmt.Sprintf("The owner of %d restarts: QEMU's longest pause, seconds", nodes), slices.Max(pauses), atMost(1), "median %.2f", percentile(pauses, 50))
	}
}

func BenchmarkDrainPause(b *testing.B) {
	c := rig.Start(b, 3, rig.M{"name": "db", "size": "64MiB"})
	a := c.Nodes[0]
	qemu := rig.OpenWithQEMU(b, a.URL("db"))
	var pauses []float64
	for range 3 {
		pauses = append(pauses, longestOfQEMU(b, qemu, func() { a.Cardd("node", "drain", "a") }))
		pauses = append(pauses, longestOfQEMU(b, qemu, func() { a.Cardd("node", "drain", "a", "--undo") }))
	}
	report(b, "Restart", "A drain, or its undoing: QEMU's longest pause, seconds", slices.Max(pauses), noTarget, "median %.2f", percentile(pauses, 50))
}

// The guest is emulated, and starts a process for each write.
func BenchmarkLinuxPause(b *testing.B) {
	c := rig.Start(b, 3, rig.M{"name": "db", "size": "64MiB"})
	a := c.Nodes[0]
	vm := guest.Start(b, guest.Options{})
	vm.Run("iscsi_discover %[1]s; iscsiadm -m node -T %[2]s -p %[1]s --login; retry iscsi_disks %[2]s", a.Portal, rig.Target("db"))
	longest := func(event func()) float64 {
		vm.Run(`disk=$(iscsi_disks %s)
			rm -f /run/stop /run/ended
			: >/run/times
			(until [ -e /run/stop ]; do
				dd if=/dev/zero of=$disk bs=4k count=1 oflag=direct status=none
				read now _ </proc/uptime; echo $now >>/run/times
			done; touch /run/ended) >/dev/null 2>&1 &
			retry test -s /run/times`, rig.Target("db"))
		event()
		seconds, err := strconv.ParseFloat(vm.Run(`sleep 3; touch /run/stop; retry test -e /run/ended
			awk 'NR > 1 && $1 - last > most { most = $1 - last } { last = $1 } END { print most }' /run/times`), 64)
		rig.Must(b, err)
		return seconds
	}
	var restarts, drains []float64
	for range 3 {
		restarts = append(restarts, longest(func() {
			a.Stop()
			a.Start()
		}))
		drains = append(drains, longest(func() { a.Cardd("node", "drain", "a") }), longest(func() { a.Cardd("node", "drain", "a", "--undo") }))
	}
	report(b, "Restart", "The node restarts: Linux's longest pause, seconds", slices.Max(restarts), atMost(1), "median %.2f", percentile(restarts, 50))
	report(b, "Restart", "A drain, or its undoing: Linux's longest pause, seconds", slices.Max(drains), noTarget, "median %.2f", percentile(drains, 50))
}
