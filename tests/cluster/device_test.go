package cluster

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

var renewFixture = flag.Bool("renew-pool-fixture", false, "make the sample pool anew, which is only right until its format is released")

const poolFixture = "../fixtures/v2/pool.img.gz"

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	rig.Must(t, err)
	return data
}

func patch(t *testing.T, path string, data []byte, off int64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	rig.Must(t, err)
	defer file.Close()
	_, err = file.WriteAt(data, off)
	rig.Must(t, err)
}

// refusesAlone is Node.Refuses for a command that needs no node.
func refusesAlone(t *testing.T, want string, args ...string) {
	t.Helper()
	if output, err := exec.Command(rig.Binary(t), args...).CombinedOutput(); err == nil || !strings.Contains(string(output), want) {
		t.Errorf("cardd %v: got %v and %q, want a failure with %q", args, err, output, want)
	}
}

func TestInitDestroysNothingUnlessForced(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "mke2fs")
	cardd := rig.Binary(t)
	for holds, put := range map[string]func(path string){
		"file system":     func(path string) { rig.Run(t, "mke2fs", "-q", "-t", "ext4", path) },
		"partition table": func(path string) { patch(t, path, []byte{4: 0x83, 9: 8, 13: 8, 64: 0x55, 65: 0xaa}, 446) },
		"LVM": func(path string) {
			patch(t, path, append([]byte("LABELONE\x01"), append(make([]byte, 15), "LVM2 001"...)...), 512)
		},
		"the pool": func(path string) { rig.Run(t, cardd, "pool", "init", path) },
	} {
		path := rig.Sparse(t, t.TempDir(), 64*mib)
		put(path)
		before, export := readFile(t, path), rig.SharedDisk(t, path, rig.Fast).URL
		for _, target := range []string{path, export} {
			refusesAlone(t, holds, "pool", "init", target)
		}
		expectFile(t, path, before)
		rig.Run(t, cardd, "pool", "init", export, "--force")
		rig.Run(t, cardd, "pool", "check", path)
		refusesAlone(t, "holds the pool", "pool", "init", path)
	}
	dir := t.TempDir()
	refusesAlone(t, "at least 64MiB", "pool", "init", rig.Sparse(t, dir, 63*mib), "--force")
	refusesAlone(t, "directory", "pool", "init", dir)
	refusesAlone(t, "absent", "pool", "init", filepath.Join(dir, "absent"))
	if files := contents(t, dir); len(files) != 1 {
		t.Errorf("a refused command made files: %v", files)
	}
}

func TestADeviceThatIsNoPoolIsNeverWritten(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 64*mib)
	n := rig.New(t, 1, pooled).Set("pool", path).Nodes[0]
	n.Launch()
	awaitWarning(t, n, "cardd pool init")
	n.Refuses("not a pool", "volume", "create", "new", "--size", "1MiB")
	for _, command := range []string{"accept", "adopt", "show", "check"} {
		n.Refuses("not a pool", "pool", command)
	}
	n.Refuses("not a pool", "pool", "check", "--free-leaks")
	refusesAlone(t, "not a pool", "pool", "check", path)
	expectFile(t, path, data)
	rig.Run(t, n.Binary, "pool", "init", path)
	fill(t, n, "db", 2)
}

func TestAPoolByAnotherNameIsNoVolume(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1).On(rig.NBD).Start()
	n := c.Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "1MiB")
	n.Stop()
	c.Set("volumes", []rig.M{{"name": "whole", "backend": c.Image}})
	n.WriteConfig()
	refusesAlone(t, "is a pool of this cluster", "serve", n.ConfigPath)
}

// The nodes have unflushed writes to repeat, and new ones that wait.
func TestAnotherDeviceAtThePoolsAddressIsNeverWritten(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2, rig.M{"name": "db", "size": "1MiB", "policy": "none"})
	c.OnImage(rig.NBD, rig.Sparse(t, c.Dir, 64*mib)).Start()
	a, b := c.Nodes[0], c.Nodes[1]
	scribe, own := rig.NewScribe(t, "db", mib), c.Image+".own"
	scribe.Start(b)
	noPool, _ := rig.Image(t, 1, 64*mib)
	otherPool := rig.Sparse(t, t.TempDir(), 64*mib)
	rig.Run(t, c.Binary, "pool", "init", otherPool)
	c.Server.Kill()
	rig.Must(t, os.Rename(c.Image, own))
	for warning, other := range map[string]string{"not a pool": noPool, "pool accept": otherPool} {
		before := readFile(t, other)
		rig.Must(t, os.Rename(other, c.Image))
		c.Server.Start(t)
		for _, n := range c.Nodes {
			awaitWarning(t, n, warning)
		}
		a.Refuses("pool", "volume", "create", "new", "--size", "1MiB")
		c.Server.Kill()
		expectFile(t, c.Image, before)
	}
	rig.Must(t, os.Rename(own, c.Image))
	c.Server.Start(t)
	scribe.Check(a)
	awaitLayerCount(t, c, 1)
}

func TestAPoolOutlivesAServerThatForgetsUnflushedWrites(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2, rig.M{"name": "a", "size": "16MiB", "policy": "none"}, rig.M{"name": "b", "size": "16MiB", "policy": "none"})
	c.On(rig.ForgetfulNBD).Start()
	want := map[*rig.Node][]byte{}
	for _, n := range c.Nodes {
		n.Cardd("volume", "move", n.Name, n.Name, "--pin")
		want[n] = make([]byte, 16*mib)
	}
	for round := range 4 {
		for i, n := range c.Nodes {
			s, data, off := n.Login(n.Name), rig.Random(uint64(2*round+i), 3*mib), int64(round)*3*mib+512
			trim(t, s, max(off-3*mib, 0), 2*mib)
			clear(want[n][max(off-3*mib, 0):][:2*mib])
			rig.Write(t, s, data, off)
			copy(want[n][off:], data)
		}
		c.Server.Kill()
		c.Server.Start(t)
		for _, n := range c.Nodes {
			rig.Expect(t, n.Login(n.Name), want[n], 0)
			if round == 1 {
				n.Cardd("snapshot", "create", n.Name, "s")
			}
		}
	}
	awaitLayerCount(t, c, 4)
	for _, n := range c.Nodes {
		flush(t, n.Login(n.Name))
	}
	c.Server.Kill()
	loseCatalog(t, c)
	c.Pool = c.Image
	for n, data := range want {
		expectExtract(t, c, n.Name, data)
	}
}

func TestCheckFindsDamage(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1, pooled, rig.M{"name": "other", "size": "1MiB"})
	c.OnImage(rig.File, rig.Sparse(t, c.Dir, 64*mib)).Start()
	n := c.Nodes[0]
	data, other := fill(t, n, "db", 1), fill(t, n, "other", 2)
	address, _ := extents.Parse(n.Volume("db").Layers[0].Backend)
	image := readFile(t, c.Image)
	pool, err := extents.DecodeSuperblock(image)
	rig.Must(t, err)
	slotAt := pool.SlotOffset(address.Slot)
	slot, err := extents.DecodeSlot(pool.ID, address.Slot, image[slotAt:])
	rig.Must(t, err)
	page := func(n int64) int64 { return pool.Offset(slot.Head) + n*extents.PageSize }
	damages := map[string]struct {
		off   int64
		bytes []byte
		want  string
	}{
		"a flipped slot":   {slotAt + 500, []byte{1}, "damaged"},
		"a zeroed slot":    {slotAt, make([]byte, 512), "missing"},
		"a flipped header": {page(extents.HeaderPage) + 100, []byte{1}, address.Name},
		"a flipped map":    {page(extents.FirstMapPage) + 400, []byte{1}, address.Name},
		"a zeroed map":     {page(extents.FirstMapPage), make([]byte, 512), address.Name},
	}
	eachDamage := func(check ...string) {
		for name, d := range damages {
			before := readFile(t, c.Image)[d.off:][:len(d.bytes)]
			patch(t, c.Image, d.bytes, d.off)
			var found api.PoolCheck
			output, err := n.Try(check...)
			if json.Unmarshal([]byte(output), &found) != nil || err == nil || !strings.Contains(fmt.Sprint(found.Problems), d.want) {
				t.Errorf("%v with %s gave %s and %v", check, name, output, err)
			}
			patch(t, c.Image, before, d.off)
		}
		n.Cardd(check...)
	}
	eachDamage("pool", "check", "--json", "--free-leaks")
	n.Stop()
	eachDamage("pool", "check", "--json", c.Image)

	// One superblock is enough, and one layer's damage is not another's.
	patch(t, c.Image, make([]byte, 512), extents.Superblocks[0])
	refusesAlone(t, "superblocks differ", "pool", "check", c.Image)
	expectExtract(t, c, "db", data)
	patch(t, c.Image, []byte{1}, damages["a flipped map"].off)
	refusesExtract(t, c, "damaged", c.Pool, "db", filepath.Join(t.TempDir(), "out"))
	n.Launch()
	rig.Expect(t, n.Login("other"), other, 0)
	awaitLog(t, n, "superblocks anew")
	awaitState(t, n, "db", "offline")
	remove(t, n, "db")
}

func TestAStoredPoolStillOpens(t *testing.T) {
	t.Parallel()
	text := func(word string) []byte { return bytes.Repeat([]byte(word), 16<<10) }
	old, changed := text("snapshot"), text("live")
	c := rig.New(t, 1)
	n, path := c.Nodes[0], rig.Sparse(t, c.Dir, 64*mib)
	if *renewFixture {
		c.OnImage(rig.File, path).Start()
		n.Cardd("volume", "create", "db", "--size", "8MiB", "--sector-size", "4096")
		s := n.Login("db")
		rig.Write(t, s, old, 0)
		n.Cardd("snapshot", "create", "db", "s")
		n.Cardd("volume", "create", "clone", "--from", "db@s", "--size", "16MiB")
		rig.Write(t, s, changed, 0)
		flush(t, s)
		loseCatalog(t, c)
		rig.Must(t, os.WriteFile(poolFixture, []byte(rig.Run(t, "gzip", "-9nc", path)), 0o644))
	}
	rig.Must(t, os.WriteFile(path, []byte(rig.Run(t, "gzip", "-dc", poolFixture)), 0o600))
	c.Pool, c.Image = path, path
	want := map[string][]byte{"clone": old, "db": append(changed, old[len(changed):]...)}
	rig.Run(t, c.Binary, "pool", "check", path)
	expectExtract(t, c, "db@s", old)
	expectExtract(t, c, "db", want["db"])
	c.Set("pool", path).Start()
	adopt(t, n, "clone", "db")
	for volume, data := range want {
		rig.Expect(t, n.Login(volume), data, 0)
	}
	n.Cardd("volume", "flatten", "clone")
	awaitLayerCount(t, c, 3)
}
