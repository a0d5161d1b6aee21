package lab

import (
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

// mergerLosesPower cuts a host that has the locks of sealed layers, and has written part of each.
func mergerLosesPower(t *testing.T, l *lab) {
	// At this bandwidth a merge rests for 8 s after its first step.
	const off, size = volumeSize / 2, 9 << 20
	on, a := chosen(t, storages...), l.hosts[0]
	l.begin(t, l.hosts...)
	c := l.newCluster(t, on...)
	if c.mergeBandwidth = "1MiB"; c.pool == "" {
		t.Skip("a snapshot needs a pool")
	}
	c.start(t).load(t)
	data := rig.Random(1, size)
	for _, v := range c.volumes {
		c.do(t, "snapshot", "create", v.name, "old")
		rig.Write(t, login(t, c.nodes[0], v.name), data, off)
		c.do(t, "snapshot", "create", v.name, "new")
	}
	ended := make(chan error, len(c.volumes))
	for _, v := range c.volumes {
		go func() {
			_, err := c.nodes[1].Try("snapshot", "delete", v.name, "old", "--yes")
			ended <- err
		}()
	}
	c.awaitVolumes(t, "amid a merge", func(_ *volume, got api.Volume) bool {
		return len(got.Snapshots) == 1 && (got.Merging == nil || got.Merging.Done > 0)
	})
	a.powerOff()
	c.awaitWrites(t, "the merger lost power", takeoverLimit)
	l.boot(t, a)
	a.run(t, "serve %s", c.dir)
	for range c.volumes {
		rig.Must(t, <-ended)
	}
	c.awaitVolumes(t, "merged", func(_ *volume, got api.Volume) bool { return len(got.Layers) == 2 })
	for _, v := range c.volumes {
		c.do(t, "snapshot", "delete", v.name, "new", "--yes")
	}
	c.verify(t)
	for _, v := range c.volumes {
		rig.Expect(t, login(t, c.nodes[2], v.name), data, off)
	}
}
