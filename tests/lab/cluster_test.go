package lab

import (
	"crypto/md5"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	// A cluster's slot is added to these ports.
	iscsiPort, adminPort, gossipPort = 3260, 9260, 7940
	strangerSlot, maxClusters        = 1, 2
	token                            = "the-token-of-the-lab"
)

// storage is either a mount of the server's share, or a LUN.
type storage struct {
	name, mount string
	// device is the LUN on the hosts, and exported the disk behind it on the server.
	device, exported string
}

var (
	nfs3     = storage{name: "nfs3", mount: "/mnt/nfs3"}
	nfs4     = storage{name: "nfs4", mount: "/mnt/nfs4"}
	lun      = storage{name: "lun", device: "/dev/lun", exported: "/dev/vdb"}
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

// cluster has a volume on each storage, so that one fault hits them all.
type cluster struct {
	lab   *lab
	slot  int
	hosts []*machine
	// nodes lead the command line on this machine to the nodes in the guests.
	nodes []*rig.Node
	// dir holds a node's config and data on each host.
	dir, pool string
	// mergeBandwidth, if set, is in each config.
	mergeBandwidth string
	volumes        []*volume
}

// volume is named after its storage. One in a pool on a LUN has only a name.
type volume struct {
	storage
	// backend is where it lies on the hosts, and stored where on the server.
	backend, stored string
	// initial is what it holds before its load, if not zeros.
	initial []byte
	load    *load
}

// newCluster prepares empty storage, and starts nothing. The last mount has the pool.
func (l *lab) newCluster(t *testing.T, on ...storage) *cluster {
	c := &cluster{lab: l, hosts: l.hosts, nodes: l.slots[0].Nodes, dir: "/data/" + path.Base(t.Name())}
	for _, s := range on {
		v := &volume{storage: s, backend: s.device, stored: s.exported}
		if s.mount != "" {
			file := path.Join(path.Base(c.dir)+"-"+s.name, s.name+".img")
			v.backend, v.stored = path.Join(s.mount, file), path.Join("/data/share", file)
			c.pool = path.Dir(v.backend)
			l.server.run(t, "mkdir %s; sync", path.Dir(v.stored))
		} else {
			l.server.run(t, "dd if=/dev/zero of=%s bs=%d count=1 conv=fsync", v.stored, loadedBytes)
			l.hosts[0].run(t, "clear_reservations %s", v.backend)
		}
		c.volumes = append(c.volumes, v)
	}
	return c
}

// launch starts the nodes, and does not wait for them.
func (c *cluster) launch(t *testing.T) {
	var join []string
	for _, m := range c.hosts {
		join = append(join, fmt.Sprintf("%s:%d", m.address(), gossipPort+2*c.slot))
	}
	volumes := []rig.M{}
	for _, v := range c.volumes {
		volumes = append(volumes, rig.M{"name": v.name, "backend": v.backend, "size": volumeSize, "allow": []string{"10.0.2.2"}})
	}
	key := rig.Run(t, rig.Binary(t), "keygen")
	for i, m := range c.hosts {
		config := rig.M{
			"node": m.name, "data_dir": "data", "cache": rig.M{"memory": "16MiB"}, "volumes": volumes,
			"iscsi":   rig.M{"listen": fmt.Sprint(":", iscsiPort+c.slot)},
			"admin":   rig.M{"listen": fmt.Sprint(":", adminPort+c.slot), "token_file": "token"},
			"cluster": rig.M{"listen": join[i], "join": join},
		}
		if c.pool != "" {
			config["pool"] = c.pool
		}
		if c.mergeBandwidth != "" {
			config["merge"] = rig.M{"bandwidth": c.mergeBandwidth}
		}
		text, err := json.Marshal(config)
		rig.Must(t, err)
		m.run(t, "mkdir %s; cd %[1]s; umask 077; echo '%s' >cardd.yaml; echo '%s' >cluster.key; echo %s >token; sync -f .; serve %[1]s", c.dir, text, key, token)
		t.Cleanup(func() {
			if m.vm != nil {
				if _, err := m.try("halt_node %s KILL", c.dir); err != nil {
					m.powerOff()
				}
			}
		})
		n := c.nodes[i]
		rig.Must(t, os.WriteFile(filepath.Join(filepath.Dir(n.ConfigPath), "token"), []byte(token), 0o600))
		n.Config = rig.M{"admin": rig.M{"listen": n.Admin, "token_file": "token"}}
		n.WriteConfig()
	}
}

// start launches the nodes, and makes a the owner.
func (c *cluster) start(t *testing.T) *cluster {
	c.launch(t)
	c.awaitHealth(t)
	c.pinTo(t, "a")
	return c
}

// loaded begins a scenario with a cluster under load.
func (l *lab) loaded(t *testing.T, on ...storage) *cluster {
	on = chosen(t, on...)
	l.begin(t, l.hosts...)
	return l.newCluster(t, on...).start(t).load(t)
}

// terms holds each volume's term.
type terms map[string]uint64

// awaitVolumes waits until node b, which no scenario harms, shows each volume online and as wanted.
func (c *cluster) awaitVolumes(t *testing.T, want string, is func(*volume, api.Volume) bool) terms {
	t.Helper()
	found := terms{}
	await(t, func() error {
		status, err := c.nodes[1].TryStatus()
		if err != nil {
			return err
		}
		for _, v := range c.volumes {
			i := slices.IndexFunc(status.Volumes, func(got api.Volume) bool { return got.Name == v.name })
			if i < 0 {
				return fmt.Errorf("there is no volume %s: %q", v.name, status.Warnings)
			}
			got := status.Volumes[i]
			if found[v.name] = got.Term; got.State != "online" || !is(v, got) {
				return fmt.Errorf("want %s online and %s, got %s (%s) on %q in term %d, with the layers %+v", v.name, want, got.State, got.Reason, got.Owner, got.Term, got.Layers)
			}
		}
		return nil
	})
	return found
}

// awaitHealth waits until every node serves, with no warning, and each volume from its own backend.
func (c *cluster) awaitHealth(t *testing.T) terms {
	t.Helper()
	for _, n := range c.nodes {
		await(t, func() error {
			if _, err := n.Get("/readyz"); err != nil {
				return err
			}
			status, err := n.TryStatus()
			if err == nil && len(status.Warnings) > 0 {
				err = fmt.Errorf("node %s warns: %q", n.Name, status.Warnings)
			}
			return err
		})
	}
	return c.awaitVolumes(t, "in its own backend", func(v *volume, got api.Volume) bool {
		return v.backend == "" || len(got.Layers) == 1 && got.Layers[0].Backend == v.backend
	})
}

// do runs a command on node b.
func (c *cluster) do(t *testing.T, args ...string) {
	t.Helper()
	_, err := c.nodes[1].Try(args...)
	rig.Must(t, err)
}

// insist is do, until the command succeeds.
func (c *cluster) insist(t *testing.T, args ...string) {
	t.Helper()
	await(t, func() error {
		_, err := c.nodes[1].Try(args...)
		return err
	})
}

// logged returns the lines of a host's node that match.
func (c *cluster) logged(t *testing.T, m *machine, pattern string) []string {
	return regexp.MustCompile(`(?m)^`+path.Base(c.dir)+` .*`+pattern+`.*`).FindAllString(readFile(t, m.options.Log), -1)
}

func (c *cluster) pinTo(t *testing.T, node string) {
	t.Helper()
	for _, v := range c.volumes {
		c.insist(t, "volume", "move", v.name, node, "--pin")
	}
	c.awaitVolumes(t, "on "+node, func(_ *volume, got api.Volume) bool { return got.Owner == node })
}

// awaitFences asks the storage whether each volume is locked or reserved.
func (c *cluster) awaitFences(t *testing.T) {
	t.Helper()
	for _, v := range c.volumes {
		if v.device != "" {
			c.hosts[2].run(t, "retry is_reserved %s", v.backend)
		} else {
			c.lab.server.run(t, "retry is_locked %s", v.stored)
		}
	}
}

func (c *cluster) load(t *testing.T) *cluster {
	for _, v := range c.volumes {
		v.load = startLoad(t, v, c.nodes)
	}
	c.awaitRewrite(t)
	return c
}

// awaitRewrite waits until every block in use has been written again.
func (c *cluster) awaitRewrite(t *testing.T) {
	t.Helper()
	var waits []func() error
	for _, v := range c.volumes {
		waits = append(waits, v.load.rewritten())
	}
	for _, wait := range waits {
		await(t, wait)
	}
}

// verify ends the load, and finds its writes on the server and through every node.
func (c *cluster) verify(t *testing.T) {
	t.Helper()
	c.awaitHealth(t)
	c.awaitRewrite(t)
	for _, v := range c.volumes {
		v.load.stop()
	}
	c.do(t, "cache", "drop")
	for _, v := range c.volumes {
		want := v.load.image
		for i, n := range c.nodes {
			session := login(t, n, v.name)
			for off := i * stride; off < len(want); off += len(c.nodes) * stride {
				rig.Expect(t, session, want[off:][:blockSize], int64(off))
			}
			rig.Retry(t, func() error { return session.Flush(t.Context()) })
		}
		if v.stored != "" {
			c.expectStored(t, v, want)
		}
	}
}

func (c *cluster) expectStored(t *testing.T, v *volume, want []byte) {
	t.Helper()
	sum := c.lab.server.run(t, "dd if=%s bs=%d count=1 iflag=direct status=none | md5sum", v.stored, len(want))
	if !strings.HasPrefix(sum, fmt.Sprintf("%x", md5.Sum(want))) {
		t.Errorf("%s on the server is not what was written", v.stored)
	}
}
