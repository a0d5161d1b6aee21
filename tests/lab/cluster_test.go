package lab

import (
	"crypto/md5"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

// Each kind of storage has a cluster of its own, and one fault hits them all.
// A cluster's slot is added to these ports.
const (
	iscsiPort, adminPort, gossipPort = 3260, 9260, 7940
	strangerSlot                     = 3
	maxClusters                      = 4
	token                            = "the-token-of-the-lab"
)

// storage is either a mount of the server's share, or a LUN.
type storage struct {
	name, mount string
	// device is the LUN on the hosts, and exported the disk behind it on the server.
	device, exported string
	slot             int
}

var (
	nfs3     = storage{name: "nfs3", mount: "/mnt/nfs3", slot: 0}
	nfs4     = storage{name: "nfs4", mount: "/mnt/nfs4", slot: 1}
	lun      = storage{name: "lun", device: "/dev/lun", exported: "/dev/vdb", slot: 2}
	storages = []storage{nfs3, nfs4, lun}
)

// chosen returns those that -storage names, and skips the test if there are none.
func chosen(t *testing.T, from ...storage) []storage {
	from = slices.DeleteFunc(slices.Clone(from), func(s storage) bool {
		return !slices.Contains(strings.Split(*storageFlag, ","), s.name)
	})
	if len(from) == 0 {
		t.Skip("not for this storage")
	}
	return from
}

// cluster serves the volume "db".
type cluster struct {
	storage
	lab   *lab
	hosts []*machine
	// nodes lead the command line on this machine to the nodes in the guests.
	nodes []*rig.Node
	// dir holds a node's config and data on each host.
	dir string
	// backend is the volume on the hosts, and stored the same on the server.
	backend, stored string
	config          rig.M
	load            *load
}

// newCluster prepares empty storage, and starts nothing.
func (l *lab) newCluster(t *testing.T, s storage) *cluster {
	name := path.Base(t.Name()) + "-" + s.name
	c := &cluster{storage: s, lab: l, hosts: l.hosts, nodes: l.slots[s.slot].Nodes, dir: "/data/" + name, backend: s.device, stored: s.exported}
	volume := rig.M{"name": "db", "allow": []string{"10.0.2.2"}}
	c.config = rig.M{"cache": rig.M{"memory": "16MiB"}, "volumes": []rig.M{volume}}
	if s.mount != "" {
		c.backend, c.stored = path.Join(s.mount, name, "db.img"), path.Join("/data/share", name, "db.img")
		c.config["pool"], volume["size"] = path.Dir(c.backend), volumeSize
		l.server.run(t, "mkdir %s; sync", path.Dir(c.stored))
	} else {
		l.server.run(t, "dd if=/dev/zero of=%s bs=%d count=1 conv=fsync", c.stored, loadedBytes)
		l.hosts[0].run(t, "clear_reservations %s", c.backend)
	}
	volume["backend"] = c.backend
	return c
}

// launch starts the nodes, and does not wait for them.
func (c *cluster) launch(t *testing.T) {
	var join []string
	for _, m := range c.hosts {
		join = append(join, fmt.Sprintf("%s:%d", m.address(), gossipPort+2*c.slot))
	}
	key := rig.Run(t, rig.Binary(t), "keygen")
	for i, m := range c.hosts {
		config, err := json.Marshal(merged(c.config, rig.M{
			"node": m.name, "data_dir": "data",
			"iscsi":   rig.M{"listen": fmt.Sprint(":", iscsiPort+c.slot)},
			"admin":   rig.M{"listen": fmt.Sprint(":", adminPort+c.slot), "token_file": "token"},
			"cluster": rig.M{"listen": join[i], "join": join},
		}))
		rig.Must(t, err)
		m.run(t, "mkdir %s; cd %[1]s; umask 077; echo '%s' >cardd.yaml; echo '%s' >cluster.key; echo %s >token; sync -f .; serve %[1]s", c.dir, config, key, token)
		t.Cleanup(func() {
			if !t.Failed() && m.vm != nil {
				m.run(t, "halt_node %s KILL", c.dir)
			}
		})
		n := c.nodes[i]
		rig.Must(t, os.WriteFile(filepath.Join(filepath.Dir(n.ConfigPath), "token"), []byte(token), 0o600))
		n.Config = rig.M{"admin": rig.M{"listen": n.Admin, "token_file": "token"}}
		n.WriteConfig()
	}
}

// volume is what node b says, which no scenario harms.
func (c *cluster) volume() (api.Volume, error) {
	status, err := c.nodes[1].TryStatus()
	if err == nil && len(status.Volumes) == 0 {
		err = fmt.Errorf("%s has no volume: %q", c.name, status.Warnings)
	}
	if err != nil {
		return api.Volume{}, err
	}
	return status.Volumes[0], nil
}

// awaitVolume waits until the volume is online, and as wanted.
func (c *cluster) awaitVolume(t *testing.T, want string, is func(api.Volume) bool) (v api.Volume) {
	t.Helper()
	await(t, func() (err error) {
		if v, err = c.volume(); err == nil && (v.State != "online" || !is(v)) {
			err = fmt.Errorf("%s: want the volume online and %s, got %s (%s) on %q in term %d, with layers %+v", c.name, want, v.State, v.Reason, v.Owner, v.Term, v.Layers)
		}
		return err
	})
	return v
}

// awaitHealth waits until every node serves, with no warning, from the volume's own backend.
func (c *cluster) awaitHealth(t *testing.T) api.Volume {
	t.Helper()
	v := c.awaitVolume(t, "in its own backend", func(v api.Volume) bool { return len(v.Layers) == 1 && v.Layers[0].Backend == c.backend })
	for _, n := range c.nodes {
		await(t, func() error {
			if _, err := n.Get("/readyz"); err != nil {
				return err
			}
			status, err := n.TryStatus()
			if err == nil && len(status.Warnings) > 0 {
				err = fmt.Errorf("%s: node %s warns: %q", c.name, n.Name, status.Warnings)
			}
			return err
		})
	}
	return v
}

func (c *cluster) pinTo(t *testing.T, node string) {
	t.Helper()
	await(t, func() error {
		_, err := c.nodes[1].Try("volume", "move", "db", node, "--pin")
		return err
	})
	c.awaitVolume(t, "on "+node, func(v api.Volume) bool { return v.Owner == node })
}

// clusters are those of one scenario.
type clusters []*cluster

// start runs a cluster on each storage, with node a as the owner.
func (l *lab) start(t *testing.T, on ...storage) (all clusters) {
	for _, s := range on {
		c := l.newCluster(t, s)
		c.launch(t)
		all = append(all, c)
	}
	for _, c := range all {
		c.awaitHealth(t)
		c.pinTo(t, "a")
	}
	return all
}

// loaded is begin and start, with a load on each cluster.
func (l *lab) loaded(t *testing.T, on ...storage) clusters {
	on = chosen(t, on...)
	l.begin(t, l.hosts...)
	return l.start(t, on...).load(t)
}

func (all clusters) load(t *testing.T) clusters {
	for _, c := range all {
		c.load = startLoad(t, c.name, c.nodes)
	}
	all.awaitRewrite(t)
	return all
}

// awaitRewrite waits until every block in use has been written again.
func (all clusters) awaitRewrite(t *testing.T) {
	t.Helper()
	var waits []func() error
	for _, c := range all {
		waits = append(waits, c.load.rewritten())
	}
	for _, wait := range waits {
		await(t, wait)
	}
}

// verify ends the load, and finds its writes through every node and on the server.
func (all clusters) verify(t *testing.T) {
	t.Helper()
	for _, c := range all {
		c.awaitHealth(t)
	}
	all.awaitRewrite(t)
	for _, c := range all {
		want := c.load.stop()
		_, err := c.nodes[1].Try("cache", "drop")
		rig.Must(t, err)
		for _, n := range c.nodes {
			session := login(t, n)
			for off := 0; off < len(want); off += stride {
				rig.Expect(t, session, want[off:][:blockSize], int64(off))
			}
			rig.Retry(t, func() error { return session.Flush(t.Context()) })
		}
		c.awaitHealth(t)
		sum := c.lab.server.run(t, "dd if=%s bs=%d count=1 iflag=direct status=none | md5sum", c.stored, len(want))
		if !strings.HasPrefix(sum, fmt.Sprintf("%x", md5.Sum(want))) {
			t.Errorf("%s: %s on the server is not what was written", c.name, c.stored)
		}
	}
}
