package cluster

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func loseCatalog(t *testing.T, c *rig.Cluster) {
	t.Helper()
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		rig.Must(t, os.RemoveAll(n.DataDir))
	}
}

func adopt(t *testing.T, n *rig.Node, want ...string) (adoption api.Adoption) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(n.Cardd("pool", "adopt", "--json")), &adoption))
	if !slices.Equal(adoption.Volumes, want) {
		t.Fatalf("adopted %v, want %v", adoption.Volumes, want)
	}
	return adoption
}

// lasting is what an adoption must bring back.
func lasting(n *rig.Node) (volumes []api.Volume) {
	for _, v := range n.Status().Volumes {
		volumes = append(volumes, api.Volume{
			Name: v.Name, ID: v.ID, Size: v.Size, SectorSize: v.SectorSize, ReadOnly: v.ReadOnly, Source: v.Source, Settings: v.Settings, Snapshots: v.Snapshots,
		})
	}
	return volumes
}

func expectVolumes(t *testing.T, n *rig.Node, want []api.Volume) {
	t.Helper()
	if got := lasting(n); !reflect.DeepEqual(got, want) {
		t.Fatalf("got the volumes\n%+v, want\n%+v", got, want)
	}
}

func fill(t *testing.T, n *rig.Node, volume string, seed uint64) []byte {
	t.Helper()
	data, s := rig.Random(seed, mib), n.Login(volume)
	rig.Write(t, s, data, 0)
	rig.Retry(t, func() error { return s.Flush(t.Context()) })
	_ = s.Close()
	return data
}

func extract(c *rig.Cluster, args ...string) (string, error) {
	output, err := exec.Command(c.Binary, append([]string{"pool", "extract"}, args...)...).CombinedOutput()
	return string(output), err
}

func expectExtract(t *testing.T, c *rig.Cluster, source string, want []byte) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "out")
	if output, err := extract(c, c.Pool, source, path); err != nil {
		t.Fatalf("extract %s: %v: %s", source, err, output)
	}
	got, err := os.ReadFile(path)
	if rig.Must(t, err); !bytes.HasPrefix(got, want) {
		t.Fatalf("%s was extracted with other data", source)
	}
}

func refusesExtract(t *testing.T, c *rig.Cluster, want string, args ...string) {
	t.Helper()
	if output, err := extract(c, args...); err == nil || !strings.Contains(output, want) {
		t.Errorf("extract %v: got %v and %q, want a failure with %q", args, err, output, want)
	}
}

// contents has every file at or under path.
func contents(t *testing.T, path string) map[string]string {
	files := map[string]string{}
	rig.Must(t, filepath.WalkDir(path, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			files[path] = fmt.Sprint(info.Size(), info.ModTime())
		}
		return err
	}))
	return files
}

func TestAdoptBringsEverythingBack(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		base, baseData := rig.Image(t, 1, mib)
		exported, _ := rig.Image(t, 2, mib)
		plain, _ := rig.Image(t, 3, mib)
		c := rig.New(t, 3, rig.M{"name": "db", "size": "16MiB", "policy": "local"}, image(base),
			rig.M{"name": "lun", "backend": rig.SharedDisk(t, exported, rig.Fast).URL}, rig.M{"name": "plain", "backend": rig.SharedDisk(t, plain, rig.Fast).URL}).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "create", "vm", "--from", "image")
		a.Cardd("volume", "create", "gone", "--size", "1MiB")
		b.Cardd("volume", "create", "wide", "--size", "1MiB", "--sector-size", "4096", "--write", "back")
		old := fill(t, a, "db", 4)
		b.Cardd("snapshot", "create", "db", "old")
		b.Cardd("snapshot", "create", "lun", "s")
		a.Cardd("volume", "create", "copy", "--from", "db@old")
		a.Cardd("volume", "resize", "copy", "32MiB")
		b.Cardd("volume", "set", "db", "--policy", "none")
		b.Cardd("volume", "delete", "gone", "--yes")
		data := map[string][]byte{"image": baseData, "vm": baseData, "copy": old}
		for i, name := range []string{"db", "lun", "plain"} {
			data[name] = fill(t, b, name, uint64(5+i))
		}
		want := lasting(a)

		loseCatalog(t, c)
		rig.Must(t, os.Rename(c.Pool, c.Pool+"-moved"))
		c.Pool += "-moved"
		c.Set("pool", c.Pool).Start()
		awaitWarning(t, a, "`cardd pool adopt`")
		awaitOwner(t, a, "plain", "a", "b", "c") // nothing says that it is not new
		if a.Volume("lun").ID != "" {
			t.Fatal("an export that a snapshot covers was entered as the volume")
		}
		if got := adopt(t, a, "copy", "db", "image", "lun", "plain", "vm", "wide"); !slices.Equal(got.MayLackWrites, []string{"wide"}) || len(got.Warnings) > 0 {
			t.Errorf("got %+v", got)
		}
		expectVolumes(t, a, want)
		for name, want := range data {
			rig.Expect(t, c.Nodes[2].Login(name), want, 0)
		}
		adopt(t, b)
		b.Cardd("volume", "flatten", "copy")
		b.Cardd("snapshot", "delete", "db", "old", "--yes")
		b.Cardd("volume", "delete", "wide", "--yes")
		data["db"], want = fill(t, a, "db", 9), lasting(a)

		loseCatalog(t, c)
		expectExtract(t, c, "db", data["db"])
		c.Start()
		adopt(t, b, "copy", "db", "image", "lun", "plain", "vm")
		expectVolumes(t, b, want)
		rig.Expect(t, a.Login("db"), data["db"], 0)
	}, rig.File)
}

func TestAdoptedVolumeWithCHAPStaysClosed(t *testing.T) {
	t.Parallel()
	secret := filepath.Join(t.TempDir(), "secret")
	rig.Must(t, os.WriteFile(secret, []byte("a-long-secret"), 0o600))
	c := rig.Start(t, 1, rig.M{"name": "declared", "size": "1MiB", "chap": rig.M{"user": "u", "secret_file": secret}})
	n := c.Nodes[0]
	login := func(volume string, chap *initiator.Credentials) error {
		s, err := initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target(volume), CHAP: chap})
		if err == nil {
			_ = s.Close()
		}
		return err
	}
	right := &initiator.Credentials{User: "u", Secret: "a-long-secret"}
	n.Cardd("volume", "create", "vm", "--size", "1MiB", "--chap-user", "u", "--chap-secret-file", secret)
	loseCatalog(t, c)
	c.Start()
	if got := adopt(t, n, "declared", "vm"); !slices.Equal(got.NeedSecret, []string{"vm"}) {
		t.Errorf("got %+v", got)
	}
	rig.Must(t, login("declared", right))
	awaitWarning(t, n, "`cardd volume set vm --chap-secret-file")
	n.Cardd("volume", "set", "vm", "--allow", "127.0.0.1", "--policy", "none")
	n.Refuses("stays closed", "volume", "set", "vm", "--no-chap")
	n.Cardd("volume", "create", "clone", "--from", "vm")
	for _, volume := range []string{"vm", "clone"} {
		for _, chap := range []*initiator.Credentials{nil, {User: "u"}, right} {
			if login(volume, chap) == nil {
				t.Errorf("%s took a login with %v", volume, chap)
			}
		}
	}
	n.Cardd("volume", "set", "vm", "--chap-secret-file", secret)
	rig.Must(t, login("vm", right))
	if login("vm", nil) == nil || login("clone", right) == nil {
		t.Error("a new secret opened more than it should")
	}
}

func TestAdoptAfterAcceptRefusesOnlyAClash(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1, rig.M{"name": "declared", "size": "1MiB"}).On(kind).Start()
		n := c.Nodes[0]
		n.Cardd("snapshot", "create", "declared", "s")
		n.Cardd("volume", "create", "db", "--size", "1MiB")
		n.Cardd("volume", "create", "web", "--size", "1MiB")
		data := fill(t, n, "db", 1)
		loseCatalog(t, c)
		c.Start()
		n.Cardd("pool", "accept")
		n.Cardd("volume", "create", "db", "--size", "2MiB")
		n.Cardd("volume", "create", "new", "--size", "1MiB")
		n.Stop()
		n.Start()
		n.Refuses("another of that name", "pool", "adopt")
		if n.Volume("web").ID != "" || n.Volume("declared").ID != "" {
			t.Error("a volume was entered without an adoption")
		}
		n.Cardd("volume", "delete", "db", "--yes")
		loseCatalog(t, c)
		c.Start()
		adopt(t, n, "db", "declared", "new", "web")
		rig.Expect(t, n.Login("db"), data, 0)
	}, rig.File)
}

func TestAdoptIsNotBoundedByOneCatalogChange(t *testing.T) {
	t.Parallel()
	var allow []string
	for i := range 256 {
		allow = append(allow, fmt.Sprintf("iqn.%0200d", i))
	}
	path, _ := rig.Image(t, 1, mib)
	var names []string
	var volumes []rig.M
	for i := range 84 { // over 4 MiB of settings, which is too much for one config too
		names = append(names, fmt.Sprintf("v%02d", i))
		volumes = append(volumes, rig.M{"name": names[i], "backend": path, "read_only": true, "allow": allow})
	}
	c := rig.Start(t, 1, volumes[:42]...)
	n := c.Nodes[0]
	n.Stop()
	c.Set("volumes", volumes[42:]).Start()
	want := lasting(n)
	loseCatalog(t, c)
	c.Set("volumes", []rig.M{}).Start()
	adopt(t, n, names...)
	expectVolumes(t, n, want)
}

func TestAdoptCatchesUpARestoredCatalog(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		secret := filepath.Join(t.TempDir(), "secret")
		rig.Must(t, os.WriteFile(secret, []byte("a-long-secret"), 0o600))
		c := rig.New(t, 1).On(kind)
		n := c.Set("cache", rig.M{"memory": "64MiB", "disk": rig.M{"path": filepath.Join(c.Dir, "ssd"), "size": "64MiB"}}).Start().Nodes[0]
		n.Cardd("volume", "create", "db", "--size", "1MiB", "--write", "back", "--flush", "journal")
		n.Cardd("volume", "create", "guarded", "--size", "1MiB", "--chap-user", "u", "--chap-secret-file", secret)
		fill(t, n, "db", 1)
		n.Kill() // so that the copy has a journal
		rig.Run(t, "cp", "-a", n.DataDir, n.DataDir+".old")
		n.Start()
		n.Cardd("snapshot", "create", "db", "s")
		n.Cardd("snapshot", "create", "guarded", "s")
		n.Cardd("volume", "create", "later", "--from", "db@s")
		data, want := fill(t, n, "db", 2), lasting(n)
		n.Stop()
		loseCatalog(t, c)
		rig.Must(t, os.Rename(n.DataDir+".old", n.DataDir))
		n.Launch()
		awaitWarning(t, n, "only old layers of volume db")
		if got := adopt(t, n, "db", "guarded", "later"); len(got.NeedSecret) > 0 {
			t.Errorf("got %+v", got)
		}
		expectVolumes(t, n, want)
		rig.Expect(t, n.Login("db"), data, 0)
		awaitOwner(t, n, "guarded", "a")
	}, rig.File)
}

func TestAdoptRefusesThePoolOfARunningCluster(t *testing.T) {
	t.Parallel()
	first := rig.Start(t, 1, db)
	first.Nodes[0].Login("db")
	rig.New(t, 1).Set("pool", first.Pool).Start().Nodes[0].Refuses("may still serve volume db", "pool", "adopt")
	refusesExtract(t, first, "cardd volume export", first.Pool, "db", filepath.Join(t.TempDir(), "out"))
	first.Nodes[0].Cardd("snapshot", "create", "db", "s")
}

func TestDescriptionThatCannotBeWrittenIsNoticed(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db)
	n, own := c.Nodes[0], filepath.Join(c.Pool, ".cardd", "a.volumes")
	n.Cardd("volume", "create", "gone", "--size", "1MiB")
	rig.Must(t, os.Rename(own, own+".aside"))
	rig.Must(t, os.Mkdir(own, 0o755))
	n.Cardd("snapshot", "create", "db", "s")
	n.Cardd("volume", "delete", "gone", "--yes")
	data := fill(t, n, "db", 1)
	awaitWarning(t, n, "description is not kept up")
	loseCatalog(t, c)
	rig.Must(t, os.Remove(own))
	rig.Must(t, os.Rename(own+".aside", own))

	refusesExtract(t, c, "description is behind", c.Pool, "db", filepath.Join(t.TempDir(), "out"))
	c.Start()
	if got := adopt(t, n, "db", "gone"); len(got.Warnings) != 2 || !strings.Contains(got.Warnings[0], "only old data") {
		t.Errorf("got %+v", got)
	}
	n.Cardd("volume", "recover", "db", "--accept-loss")
	rig.Expect(t, n.Login("db"), data, 0)
}

func TestDescriptionStandsInForAClaim(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, mib)
	c := rig.Start(t, 1, rig.M{"name": "lun", "backend": rig.SharedDisk(t, path, rig.Fast).URL})
	n := c.Nodes[0]
	n.Cardd("snapshot", "create", "lun", "s")
	data := fill(t, n, "lun", 2)
	loseCatalog(t, c)
	claims, _ := filepath.Glob(filepath.Join(c.Pool, ".cardd", "*.layer"))
	for _, claim := range claims {
		rig.Must(t, os.Remove(claim))
	}
	c.Start()
	awaitWarning(t, n, "holds only old data of volume lun")
	n.Refuses("cardd pool adopt", "volume", "recover", "lun", "--accept-loss")
	adopt(t, n, "lun")
	rig.Expect(t, n.Login("lun"), data, 0)
}

func TestExtractNeedsOnlyThePool(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		base, baseData := rig.Image(t, 1, mib+100)
		c := rig.New(t, 1, image(base)).On(kind).Start()
		n := c.Nodes[0]
		n.Cardd("volume", "create", "vm", "--from", "image", "--size", "64MiB")
		old := fill(t, n, "vm", 2)
		n.Cardd("snapshot", "create", "vm", "s")
		data := append(fill(t, n, "vm", 3), baseData[mib:]...)
		loseCatalog(t, c)
		rig.Run(t, "cp", "-r", "--sparse=always", c.Pool, c.Pool+"-copy")
		rig.Must(t, os.RemoveAll(c.Pool))
		c.Pool += "-copy"
		before := contents(t, c.Pool)

		expectExtract(t, c, "vm", data)
		expectExtract(t, c, "vm@s", old)
		expectExtract(t, c, "image", baseData)
		dir := t.TempDir()
		out, other := filepath.Join(dir, "vm.qcow2"), filepath.Join(dir, "other")
		if output, err := extract(c, c.Pool, "vm", out); err != nil {
			t.Fatal(err, output)
		}
		stored, err := os.ReadFile(out)
		if rig.Must(t, err); !bytes.HasPrefix(stored, []byte("QFI")) || !bytes.Contains(stored, data[:4096]) || len(stored) > 4*mib {
			t.Errorf("%s is no sparse qcow2 image of the volume", out)
		}
		refusesExtract(t, c, "exists", c.Pool, "vm@s", out)
		refusesExtract(t, c, "it has image, vm", c.Pool, "db", other)
		refusesExtract(t, c, "it has s", c.Pool, "vm@t", other)
		refusesExtract(t, c, "raw or qcow2", c.Pool, "vm", other, "--format", "vmdk")
		refusesExtract(t, c, "not a pool", dir, "vm", other)
		rig.Must(t, os.WriteFile(base, rig.Random(4, mib+100), 0o600))
		refusesExtract(t, c, "replaced or modified", c.Pool, "vm", other)
		if !maps.Equal(before, contents(t, c.Pool)) || len(contents(t, dir)) != 1 {
			t.Errorf("the pool changed, or files were left: %v", contents(t, dir))
		}
	}, rig.File)
}

func TestMovesWriteNoDescriptionAndFormerNodesLeaveNone(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, db)
	a, own := c.Nodes[0], filepath.Join(c.Pool, ".cardd", "a.volumes")
	a.Cardd("volume", "set", "db", "--iops", "1000")
	before := contents(t, own)
	for _, to := range []string{"a", "b", "a"} {
		a.Cardd("volume", "move", "db", to)
	}
	if !maps.Equal(before, contents(t, own)) {
		t.Error("a change of owner wrote a description")
	}
	a.Stop()
	former := filepath.Join(c.Pool, ".cardd", "former.volumes")
	rig.Run(t, "cp", own, former)
	a.Start()
	testenv.Eventually(t, func() error {
		if _, err := os.Stat(former); err == nil {
			return fmt.Errorf("%s is still there", former)
		}
		return nil
	})
}

func TestAdoptOpensNothingThatTheConfigForbids(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, mib)
	c := rig.Start(t, 1, rig.M{"name": "outside", "backend": rig.SharedDisk(t, path, rig.Fast).URL})
	n := c.Nodes[0]
	n.Cardd("volume", "create", "inside", "--size", "1MiB")
	loseCatalog(t, c)
	c.Set("volumes", []rig.M{}).Start()
	n.Refuses("is not allowed", "pool", "adopt")
}
