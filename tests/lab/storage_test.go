package lab

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

// doctor returns what passes and what fails, as lines.
func (m *machine) doctor(t *testing.T, config string) (passes, failures string) {
	t.Helper()
	output := m.run(t, "cardd doctor --json --config %s 2>/dev/null || true", config)
	var findings []api.Finding
	if err := json.Unmarshal([]byte(output), &findings); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, f := range findings {
		if f.OK {
			passes += f.Detail + "\n"
		} else if strings.Contains(f.Check, "storage") || f.Check == "config" {
			failures += f.Detail + "; " + f.Fix + "\n"
		}
	}
	return passes, failures
}

func expectText(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func doctorKnowsTheStorage(t *testing.T, l *lab) {
	c, b := l.loaded(t, storages...), l.hosts[1]
	before := c.awaitHealth(t)
	passes, failures := b.doctor(t, c.dir+"/cardd.yaml")
	for _, v := range c.volumes {
		dir := path.Dir(v.backend)
		expectText(t, passes, map[storage][]string{
			nfs3: {"on a, b, c: " + dir + " has O_DIRECT, locks, flush, but no holes", dir + " is the same on every node"},
			nfs4: {"on a, b, c: " + dir + " has O_DIRECT, locks, flush and holes", dir + " is the same on every node"},
			lun:  {"on a, b, c: /dev/lun has O_DIRECT, locks and persistent reservations"},
		}[v.storage]...)
	}
	if after := c.awaitHealth(t); failures != "" || !maps.Equal(before, after) {
		t.Errorf("the terms went from %v to %v, and the doctor says:\n%s", before, after, failures)
	}
	if c.pool != "" {
		l.network.Cut(b.address(), l.server.address())
		began := time.Now()
		_, failures = b.doctor(t, c.dir+"/cardd.yaml")
		t.Logf("with a hung mount the doctor took %v", time.Since(began).Round(time.Second))
		expectText(t, failures, "on b: ", c.pool+" does not answer")
		l.network.Restore()
		b.run(t, "df; retry sh -c '! ls /mnt/*/Doctor-*/.cardd-doctor-*'")
	}
	c.verify(t)
}

func trimKeepsFilesThin(t *testing.T, l *lab) {
	on := chosen(t, nfs3, nfs4)
	l.begin(t, l.hosts...)
	c := l.newCluster(t, on...).start(t)
	for _, v := range c.volumes {
		const written, trimmed = 64 << 10, 4 << 20
		session := login(t, c.nodes[0], v.name)
		rig.Write(t, session, rig.Random(1, written), 1<<20)
		rig.Retry(t, func() error { return session.Unmap(t.Context(), 0, trimmed) })
		rig.Retry(t, func() error { return session.Flush(t.Context()) })
		rig.Expect(t, session, make([]byte, written), 1<<20)
		c.expectStored(t, v, make([]byte, trimmed))
		sectors, err := strconv.Atoi(l.server.run(t, "stat -c %%b %s", v.stored))
		if limit := map[storage]int{nfs3: written}[v.storage]; err != nil || sectors*512 > limit {
			t.Errorf("%s: the file takes %d sectors, want at most %d bytes (%v)", v.name, sectors, limit, err)
		}
	}
}

func multipathWithADeadPath(t *testing.T, l *lab) {
	chosen(t, lun)
	l.begin(t, l.hosts...)
	for _, m := range l.hosts {
		t.Cleanup(m.powerOff) // no other scenario expects multipathd
		m.run(t, "multipath_up multi")
	}
	const device = "/dev/mapper/mpatha"
	c := l.newCluster(t, storage{name: "multipath", device: device, exported: "/dev/vdc"})
	// A guest has partitioned the LUN, so every host holds it with kpartx.
	const partitionTable = `printf '\0\0\0\0\203\0\0\0\0\100\0\0\0\100\0\0' | dd of=/dev/vdc bs=1 seek=446; printf '\125\252' | dd of=/dev/vdc bs=1 seek=510 conv=fsync`
	l.server.run(t, "%s", partitionTable)
	for _, m := range l.hosts {
		m.run(t, "kpartx -as %s; ls /sys/block/dm-0/holders | grep dm-", device)
	}
	l.server.run(t, "dd if=/dev/zero of=/dev/vdc count=1 conv=fsync")

	a, b := l.hosts[0], l.hosts[1]
	for i, portal := range []int{1, 0} {
		l.network.Cut(l.hosts[i].address(), portals[portal])
	}
	for _, m := range []*machine{a, b} {
		m.run(t, "multipath_wait 1")
	}
	c.start(t).awaitFences(t)
	c.load(t)
	if _, failures := b.doctor(t, c.dir+"/cardd.yaml"); failures != "" {
		t.Error(failures)
	}
	c.pinTo(t, "b")
	c.awaitWrites(t, "a move between hosts that each lack a path", takeoverLimit)

	l.network.Restore()
	b.run(t, "multipath_wait 2")
	await(t, func() error {
		output, err := b.try("persist --read-keys %s", device)
		keys := slices.DeleteFunc(strings.Fields(output), func(word string) bool { return len(word) < 12 || !strings.HasPrefix(word, "0x") })
		if err == nil && len(keys) != 2 {
			err = fmt.Errorf("want two registered paths, got:\n%s", output)
		}
		return err
	})
	c.awaitWrites(t, "the path returned", takeoverLimit)

	c.pinTo(t, "a")
	for _, m := range l.hosts[1:] {
		l.network.Cut(m.address(), portals[0])
	}
	for _, m := range l.hosts[1:] {
		m.run(t, "multipath_wait 1")
	}
	a.powerOff()
	c.awaitWrites(t, "the owner lost power, and the others a path", takeoverLimit)
	l.boot(t, a)
	a.run(t, "multipath_up multi; serve %s", c.dir)
	c.verify(t)
}
