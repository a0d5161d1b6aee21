package lab

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

func allocated(t *testing.T, file string) int64 {
	var stat syscall.Stat_t
	rig.Must(t, syscall.Stat(file, &stat))
	return stat.Blocks * 512
}

// expectGivenBack trims one half of a new volume and then deletes it. Taken is
// how many bytes the LUN takes in its backing store.
func (c *cluster) expectGivenBack(t *testing.T, taken func() int64) {
	t.Helper()
	// Each half may share an extent at either end.
	const half, atLeast = 4 << 20, 2 << 20
	v := c.create(t, "ballast", "b", "--size", "1GiB")
	session := login(t, c.nodes[1], v.name)
	rig.Write(t, session, rig.Random(3, 2*half), 0)
	rig.Retry(t, func() error { return session.Flush(t.Context()) })
	frees := func(what string, do func()) {
		t.Helper()
		most := taken()
		do()
		await(t, func() error {
			now := taken()
			if most = max(most, now); most-now < atLeast {
				return fmt.Errorf("after %s the LUN takes %d bytes, and took at most %d", what, now, most)
			}
			t.Logf("%s of %d KiB gave %d KiB back to the array", what, half>>10, (most-now)>>10)
			return nil
		})
	}
	frees("a trim", func() { trim(t, session, 0, half) })
	rig.Expect(t, session, make([]byte, stride), half/2)
	rig.Must(t, session.Close())
	frees("a delete", func() { c.remove(t, v) })
}

// poolFollowsItsLUN runs on sectors of 4 KiB. The LUN has a volatile cache, and
// frees blocks only for UNMAP.
func poolFollowsItsLUN(t *testing.T, l *lab) {
	device, a := l.beginOn(t, "thin"), l.hosts[0]
	a.run(t, "cd $(sysfs_of %s)/queue; grep -x 4096 logical_block_size; grep -x 'write back' write_cache", device)
	a.run(t, "mkfs.ext4 -q -F -E nodiscard,lazy_journal_init=1 %s 16M", device)
	a.refuses(t, "file system", "cardd pool init %s", device)
	a.run(t, "e2fsck -fn %s", device)

	c := l.startPool(t, device)
	c.awaitKeys(t, 1, "a", "b", "c")
	a.refuses(t, "claimed by another program", "cardd pool init --force %s", device)
	c.expectGivenBack(t, func() int64 {
		sectors, err := strconv.ParseInt(l.server.run(t, "stat -c %%b /data/thin"), 10, 64)
		rig.Must(t, err)
		return sectors * 512
	})
	size := c.growLUN(t)
	c.loseAllPower(t)
	if now := ask[api.PoolSpace](t, c.nodes[1], "pool", "show").Size; now != size {
		t.Errorf("the pool had %d bytes before the power cut, and has %d", size, now)
	}

	for _, m := range l.hosts {
		m.run(t, "halt_node %s TERM", c.dir)
	}
	// Without a key, this host is as one that was never in the cluster.
	a.run(t, "persist --out --register-ignore --param-sark=0 %s; is_reserved %[1]s; cardd pool check %[1]s", device)
	a.refuses(t, "holds the pool", "cardd pool init %s", device)
	a.run(t, "cardd pool init --force %s; ! is_reserved %[1]s", device)
}

// growLUN returns the pool's new size.
func (c *cluster) growLUN(t *testing.T) int64 {
	const more = 128 << 20
	size := func() int64 { return ask[api.PoolSpace](t, c.nodes[1], "pool", "show").Size }
	rescan := func(m *machine) { m.run(t, "echo 1 >$(sysfs_of %s)/device/rescan", c.pool) }
	v, before := c.create(t, "growing", "c", "--size", "1GiB"), size()
	v.load = startLoad(t, v, c.nodes)
	terms := c.awaitHealth(t)
	c.lab.server.run(t, "grow_lun thin $(($(stat -c %%s /data/thin) + %d))", more)
	rescan(c.hosts[0])
	rescan(c.hosts[1])
	// Each round of the load outlasts a node's pause between two looks at the device's size.
	for range 4 {
		c.awaitRewrite(t)
	}
	if now := size(); now != before {
		t.Errorf("the pool grew from %d to %d bytes, which host c cannot reach", before, now)
	}
	rescan(c.hosts[2])
	began := time.Now()
	await(t, func() error {
		if now := size(); now < before+more*9/10 {
			return fmt.Errorf("the pool went from %d to %d bytes", before, now)
		}
		return nil
	})
	t.Logf("the pool grew %v after the last rescan", time.Since(began).Round(time.Second))
	c.verify(t)
	if after := c.awaitHealth(t); after[v.name] != terms[v.name] {
		t.Errorf("the growth moved the terms from %v to %v", terms, after)
	}
	return size()
}

// loseAllPower cuts it while each host takes new extents for flushed writes.
func (c *cluster) loseAllPower(t *testing.T) {
	l := c.lab
	c.do(t, "snapshot", "create", "growing", "base")
	volumes := []*volume{c.create(t, "plain", "a", "--size", "1GiB"), c.create(t, "clone", "b", "--from", "growing@base"), c.volumes[0]}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var writing sync.WaitGroup
	var ledgers []*ledger
	for i, v := range volumes {
		g := &ledger{volume: v, place: func(number int64) int64 { return number * stride }}
		ledgers = append(ledgers, g)
		writing.Go(func() { g.write(ctx, c.nodes[i]) })
	}
	awaitFlushes(t, ledgers[:1], 2*ledgerBlocks)
	awaitFlushes(t, ledgers[1:], 3)
	l.server.powerOff()
	for _, m := range l.hosts {
		m.powerOff()
	}
	stop()
	writing.Wait()

	l.beginOn(t, "thin")
	for _, m := range l.hosts {
		m.run(t, "serve %s", c.dir)
	}
	c.awaitHealth(t)
	for i, g := range ledgers {
		session := login(t, c.nodes[i], g.name)
		for number := int64(1); number <= g.flushed.Load(); number++ {
			rig.Expect(t, session, entry(number), g.place(number))
		}
		t.Logf("%s: all %d flushed writes are there", g.name, g.flushed.Load())
	}
	c.awaitKeys(t, 1, "a", "b", "c")
	c.expectCleanPool(t)
}
