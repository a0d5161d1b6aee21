package lab

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

// beginOn is begin for a scenario on a further LUN with one path. It returns its device.
func (l *lab) beginOn(t *testing.T, name string) string {
	t.Helper()
	chosen(t, lun)
	l.begin(t, l.hosts...)
	for _, m := range l.hosts {
		m.run(t, "lun_up %s", name)
	}
	return "/dev/" + name
}

// startPool starts a cluster with no volumes. It clears nothing that an earlier one left on the device.
func (l *lab) startPool(t *testing.T, device string) *cluster {
	t.Helper()
	c := &cluster{lab: l, hosts: l.hosts, nodes: l.slots[0].Nodes, dir: "/data/" + path.Base(t.Name()), pool: device}
	l.hosts[0].run(t, "cardd pool init --force %s", device)
	c.launch(t)
	c.awaitHealth(t)
	return c
}

// create makes a volume in the pool, and pins it.
func (c *cluster) create(t *testing.T, name, owner string, flags ...string) *volume {
	t.Helper()
	c.do(t, append([]string{"volume", "create", name, "--allow", "10.0.2.2"}, flags...)...)
	c.insist(t, "volume", "move", name, owner, "--pin")
	v := &volume{storage: storage{name: name}}
	c.volumes = append(c.volumes, v)
	return v
}

func (c *cluster) remove(t *testing.T, v *volume) {
	t.Helper()
	c.insist(t, "volume", "delete", v.name, "--yes") // once its sessions are seen to be gone
	c.volumes = slices.DeleteFunc(c.volumes, func(other *volume) bool { return other == v })
}

func ask[T any](t *testing.T, n *rig.Node, args ...string) (answer T) {
	t.Helper()
	output, err := n.Try(append(args, "--json")...)
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	rig.Must(t, json.Unmarshal([]byte(output), &answer))
	return answer
}

func (c *cluster) expectCleanPool(t *testing.T) {
	t.Helper()
	if found := ask[api.PoolCheck](t, c.nodes[1], "pool", "check"); found.Layers < len(c.volumes) || len(found.Problems)+len(found.Orphans) > 0 || found.Leaked > 0 {
		t.Errorf("the check of the pool found %+v", found)
	}
}

func (c *cluster) awaitInheritance(t *testing.T) {
	t.Helper()
	await(t, func() error {
		if !slices.ContainsFunc(c.hosts, func(m *machine) bool { return c.logged(t, m, "a lost node had in hand") != nil }) {
			return fmt.Errorf("no node has inherited a hand on %s", c.pool)
		}
		return nil
	})
}

var registration = regexp.MustCompile(`(?s)Key=(0x\w+).*?test\.lab:(\w)`)

// awaitKeys waits until just these hosts are registered, each through all its
// paths with one key of its own. It returns the keys by host.
func (c *cluster) awaitKeys(t *testing.T, paths int, hosts ...string) (keys map[string]string) {
	t.Helper()
	await(t, func() error {
		output, err := c.hosts[1].try("is_reserved %s; persist --read-full-status %[1]s", c.pool)
		if err != nil {
			return err
		}
		keys = map[string]string{}
		uses := map[string]int{}
		for _, match := range registration.FindAllStringSubmatch(output, -1) {
			keys[match[2]] = match[1]
			uses[match[1]]++
		}
		if len(uses) != len(hosts) || slices.ContainsFunc(hosts, func(host string) bool { return uses[keys[host]] != paths }) {
			return fmt.Errorf("want one key on %d paths for each of %q, got:\n%s", paths, hosts, output)
		}
		return nil
	})
	return keys
}

// oneOfManyWritersLosesPower runs on dm-multipath, with sectors of 512 bytes.
func oneOfManyWritersLosesPower(t *testing.T, l *lab) {
	chosen(t, lun)
	l.begin(t, l.hosts...)
	for _, m := range l.hosts {
		t.Cleanup(m.powerOff) // no other scenario expects multipathd
		m.run(t, "multipath_up wide")
	}
	c, a := l.startPool(t, "/dev/mapper/mpatha"), l.hosts[0]
	image, content := rig.Image(t, 1, loadedBytes)
	c.do(t, "volume", "import", "base", image, "--read-only", "--size", fmt.Sprint(volumeSize))
	clone, snapped := c.create(t, "clone", "a", "--from", "base"), c.create(t, "snapped", "a", "--size", "1GiB")
	onB, onC := c.create(t, "on-b", "b", "--size", "1GiB"), c.create(t, "on-c", "c", "--from", "base")
	clone.initial, onC.initial, snapped.initial = content, content, rig.Random(2, 2*stride)
	rig.Write(t, login(t, c.nodes[0], snapped.name), snapped.initial, 0)
	c.do(t, "snapshot", "create", snapped.name, "idle")

	lost, spared := []*volume{clone, snapped}, []*volume{onB, onC}
	for _, v := range lost {
		v.load = startLoad(t, v, c.nodes)
	}
	for _, v := range spared {
		v.load = startLoad(t, v, c.nodes[1:])
	}
	c.awaitRewrite(t)
	c.do(t, "snapshot", "create", snapped.name, "busy")
	c.awaitRewrite(t)
	keys, before := c.awaitKeys(t, len(portals), "a", "b", "c"), c.awaitHealth(t)
	for _, v := range c.volumes {
		v.load.longestPause()
		v.load.repeats.Store(0)
	}

	a.powerOff()
	c.awaitWrites(t, "host a lost power", takeoverLimit)
	after := c.awaitVolumes(t, "away from a", func(_ *volume, got api.Volume) bool { return got.Owner != "a" })
	for _, v := range spared {
		if repeats := v.load.repeats.Load(); repeats > 0 || after[v.name] != before[v.name] {
			t.Errorf("%s: %d commands failed, and the term went from %d to %d", v.name, repeats, before[v.name], after[v.name])
		}
	}
	for _, v := range lost {
		v.load.moveOn()
	}
	delete(keys, "a")
	if left := c.awaitKeys(t, len(portals), "b", "c"); !maps.Equal(left, keys) {
		t.Errorf("the other hosts' keys went from %v to %v", keys, left)
	}
	c.expectCleanPool(t)

	l.boot(t, a)
	c.awaitInheritance(t)
	c.expectCleanPool(t)
	a.run(t, "multipath_up wide; serve %s", c.dir)
	c.awaitHealth(t)
	for _, v := range lost {
		c.insist(t, "volume", "move", v.name, "a", "--pin")
	}
	c.awaitKeys(t, len(portals), "a", "b", "c")
	c.verify(t)
	restored := c.create(t, "restored", "a", "--from", "snapped@idle")
	rig.Expect(t, login(t, c.nodes[0], restored.name), snapped.initial, 0)
	c.expectGivenBack(t, func() int64 { return allocated(t, l.server.options.Disks[wideDisk]) })
	c.expectCleanPool(t)
}
