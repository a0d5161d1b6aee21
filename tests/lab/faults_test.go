package lab

import (
	"fmt"
	"maps"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

const takeoverLimit = 20 * time.Second

// awaitWrites waits for the load to recover, and reports its pause.
func (c *cluster) awaitWrites(t *testing.T, after string, limit time.Duration) {
	t.Helper()
	c.awaitRewrite(t)
	for _, v := range c.volumes {
		pause := v.load.longestPause()
		t.Logf("%s: writes paused for %v after %s", v.name, pause, after)
		if pause > limit {
			t.Errorf("%s: that is longer than %v", v.name, limit)
		}
	}
}

func (c *cluster) awaitTakeover(t *testing.T) {
	t.Helper()
	c.awaitVolumes(t, "away from a", func(_ *volume, got api.Volume) bool { return got.Owner != "a" })
	for _, v := range c.volumes {
		v.load.moveOn()
	}
}

func ownerLosesPower(t *testing.T, l *lab) {
	c, a := l.loaded(t, storages...), l.hosts[0]
	a.powerOff()
	c.awaitWrites(t, "the owner lost power", takeoverLimit)
	c.awaitTakeover(t)
	l.boot(t, a)
	a.run(t, "serve %s", c.dir)
	c.verify(t)
}

func ownerLosesItsPath(t *testing.T, l *lab) {
	c := l.loaded(t, storages...)
	l.network.Cut(l.hosts[0].address(), l.server.address())
	c.awaitWrites(t, "the owner lost its path", time.Minute)
	c.awaitTakeover(t)
	c.awaitRewrite(t)
	l.network.Restore()
	// Once a serves again, its kernel has let go of every old write.
	c.awaitHealth(t)
	c.pinTo(t, "a")
	c.verify(t)
}

func (l *lab) cutOffOwner() {
	for _, other := range []*machine{l.server, l.hosts[1], l.hosts[2]} {
		l.network.Cut(l.hosts[0].address(), other.address())
	}
}

// ownerIsCutOff has the kill timer end the owner, whose kernel keeps its writes.
func ownerIsCutOff(t *testing.T, l *lab) {
	c := l.loaded(t, storages...)
	l.cutOffOwner()
	c.awaitWrites(t, "the owner was cut off", time.Minute)
	c.awaitTakeover(t)
	c.awaitRewrite(t)
	l.network.Restore()
	c.awaitHealth(t)
	c.pinTo(t, "a")
	c.verify(t)
}

// lockExpiresBehindACut lets the old writes through only when no new layer hides them any more.
func lockExpiresBehindACut(t *testing.T, l *lab) {
	c, a := l.loaded(t, nfs4), l.hosts[0]
	l.cutOffOwner()
	c.awaitWrites(t, "the owner was cut off", time.Minute)
	c.awaitTakeover(t)
	l.server.run(t, "expire_client %s", a.address())
	c.awaitVolumes(t, "back in one layer", func(_ *volume, got api.Volume) bool { return len(got.Layers) == 1 })
	l.network.Restore()
	c.awaitHealth(t)
	c.pinTo(t, "a")
	c.verify(t)
}

func ownerLosesItsFence(t *testing.T, l *lab) {
	c := l.loaded(t, nfs4, lun)
	before := c.awaitHealth(t)
	for _, v := range c.volumes {
		if v.storage == lun {
			l.hosts[2].run(t, "clear_reservations %s", v.backend)
		} else {
			l.server.run(t, "expire_client %s", l.hosts[0].address())
		}
	}
	c.awaitVolumes(t, "in a new term", func(v *volume, got api.Volume) bool { return got.Term > before[v.name] })
	c.awaitWrites(t, "the owner lost its lock or reservation", time.Minute)
	c.awaitFences(t)
	c.verify(t)
}

var refusal = regexp.MustCompile(`.*(another (cardd )?cluster|belongs to .*cluster|not of this cluster).*`)

func secondClusterIsRefused(t *testing.T, l *lab) {
	c, host := l.loaded(t, storages...), l.hosts[2]
	before := c.awaitHealth(t)
	for _, v := range c.volumes {
		// It has no pool, so that only the volume's own storage can stop it.
		stranger := &cluster{slot: strangerSlot, hosts: []*machine{host}, nodes: l.slots[strangerSlot].Nodes[2:], dir: "/data/stranger-" + v.name, volumes: []*volume{v}}
		stranger.launch(t)
		log := regexp.MustCompile(`(?m)^stranger-` + v.name + ` .*`)
		await(t, func() error {
			status, _ := stranger.nodes[0].TryStatus() // it may have exited
			if len(status.Volumes) > 0 && status.Volumes[0].State == "online" {
				t.Fatalf("%s: the second cluster serves the volume", v.name)
			}
			said := strings.Join(log.FindAllString(readFile(t, host.options.Log), -1), "\n")
			if !refusal.MatchString(said) {
				return fmt.Errorf("%s: the second cluster names no refusal:\n%s", v.name, said)
			}
			t.Log(refusal.FindString(said))
			return nil
		})
		host.run(t, "halt_node %s KILL", stranger.dir)
	}
	if after := c.awaitHealth(t); !maps.Equal(before, after) {
		t.Errorf("the second cluster moved the first from the terms %v to %v", before, after)
	}
	c.verify(t)
}

func serverRestarts(t *testing.T, l *lab) {
	c := l.loaded(t, storages...)
	var finish []func()
	var clients []*rig.QEMU
	for _, v := range c.volumes {
		clients = append(clients, rig.OpenWithQEMU(t, c.nodes[1].URL(v.name)))
	}
	l.server.powerOff()
	for _, q := range clients {
		finish = append(finish, writeAndRead(t, q))
	}
	began := time.Now()
	l.boot(t, l.server)
	t.Logf("the server was away for %v", time.Since(began).Round(time.Second))
	c.awaitWrites(t, "the server lost power", commandLimit)
	for _, wait := range finish {
		wait()
	}
	c.awaitFences(t)
	c.verify(t)
	l.server.run(t, "end_grace") // until then a node cannot unlock, and so not end
}

// writeAndRead starts I/O beyond the load's blocks, and returns the wait for its success.
func writeAndRead(t *testing.T, q *rig.QEMU) (wait func()) {
	done := make(chan error, 1)
	go func() { done <- q.Do("write -P 7 32M 64k", "flush", "read -P 7 32M 64k") }()
	return func() {
		rig.Must(t, <-done)
		q.Close()
	}
}

func nodesStartInTheGracePeriod(t *testing.T, l *lab) {
	on := chosen(t, nfs3, nfs4)
	l.begin(t, l.hosts...)
	c := l.newCluster(t, on...)
	l.server.run(t, "rpc.nfsd 0; rpc.nfsd 8")
	c.launch(t)
	await(t, func() error {
		_, err := c.nodes[2].TryStatus()
		return err
	})
	l.server.run(t, "in_grace")
	c.awaitHealth(t)
	for _, m := range c.hosts {
		m.run(t, "! cat %s/exits", c.dir)
	}
	c.load(t).verify(t)
}
