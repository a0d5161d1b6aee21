package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestGuardsHoldOnEveryWayToTheData(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	declared := rig.M{"name": "db", "size": "1MiB"}
	c := rig.Start(t, 1, declared)
	n, secret := c.Nodes[0], filepath.Join(c.Dir, "secret")
	rig.Must(t, os.WriteFile(secret, []byte("a-long-enough-secret"), 0o600))
	n.Cardd("volume", "set", "db", "--chap-user", "vm", "--chap-secret-file", secret, "--allow", "127.0.0.0/8")
	declared["iops"] = 5000
	n.Reload()
	awaitLog(t, n, "reloaded the config")
	n.Cardd("snapshot", "create", "db@s")
	n.Cardd("volume", "create", "clone", "--from", "db@s")
	n.Cardd("volume", "create", "clone", "--from", "db@s")
	n.Cardd("volume", "create", "view", "--from", "db@s", "--read-only")
	for _, name := range []string{"db", "clone", "view"} {
		s, err := initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target(name)})
		if err == nil {
			_ = s.Close()
		}
		if v := n.Volume(name); err == nil || len(v.Allow) != 1 || (name == "db") != (v.IOPS == 5000) {
			t.Errorf("%s has %+v, and a login without CHAP gives %v", name, v.Settings, err)
		}
	}
	n.Cardd("volume", "create", "open", "--from", "db@s", "--no-chap", "--allow", "")
	if n.Login("open"); len(n.Volume("open").Allow) > 0 {
		t.Error("the allow list was inherited")
	}

	at := func(name string) string { return filepath.Join(c.Pool, name) }
	rig.Must(t, os.Symlink(at("db.img"), at("soft.img")))
	rig.Must(t, os.Link(at("db.img"), at("hard.img")))
	for _, name := range []string{"db.img", "soft.img", "hard.img"} {
		n.Refuses("another volume", "volume", "create", "x", "--backend", at(name), "--read-only")
		rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-u", "-F", "raw", "-b", name, at("upload.qcow2"), "1M")
		n.Refuses("another volume", "volume", "create", "x", "--backend", at("upload.qcow2"), "--format", "qcow2")
	}
	n.Refuses("for itself", "volume", "export", "db@s", at(".cardd/db.img.layer"))
}

func TestImagesAreReadRightlyOrRefusedByName(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img", "gzip", "tar")
	c := rig.Start(t, 1)
	n, path := c.Nodes[0], filepath.Join(c.Pool, "disk")
	raw, _ := rig.Image(t, 1, mib)
	for _, format := range []string{"qcow2", "vmdk", "vdi", "vpc", "vhdx", "qed"} {
		rig.Run(t, "qemu-img", "convert", "-O", format, raw, path)
		n.Refuses(format, "volume", "create", "v", "--backend", path)
	}
	rig.Run(t, "qemu-img", "convert", "-O", "vpc", "-o", "subformat=fixed", raw, path)
	n.Refuses("vhd", "volume", "create", "v", "--backend", path)
	rig.Run(t, "tar", "-cf", path, "-C", filepath.Dir(raw), filepath.Base(raw))
	n.Refuses("tar", "volume", "create", "v", "--backend", path)
	rig.Run(t, "gzip", path)
	n.Refuses("gzip", "volume", "create", "v", "--backend", path+".gz")

	for i, options := range [][]string{{"-c"}, {"-o", "cluster_size=4096"}, nil} {
		rig.Run(t, slices.Concat([]string{"qemu-img", "convert", "-O", "qcow2"}, options, []string{raw, path})...)
		whole, err := os.ReadFile(path)
		rig.Must(t, err)
		name := fmt.Sprint("whole", i)
		rig.Must(t, os.WriteFile(path+name, whole, 0o600))
		n.Cardd("volume", "create", name, "--backend", path+name, "--format", "qcow2", "--read-only")
		rig.Must(t, os.Truncate(path, int64(len(whole))-1024))
		n.Refuses("cut short", "volume", "create", "v", "--backend", path, "--format", "qcow2")
	}
	n.Refuses("is an address", "volume", "create", "v", "--backend", "nas:/export/disk.img")
	n.Cardd("volume", "create", "large", "--size", "1.2T", "--sector-size", "4096")
	if got := n.Volume("large").Size; got != 1319413956608 {
		t.Errorf("1.2T became %d bytes", got)
	}
}

func TestGuestsHeaderAndARestoredNameDoNotStopANode(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db, rig.M{"name": "restored", "size": "1MiB"})
	n, header := c.Nodes[0], append([]byte("QFI\xfb"), make([]byte, 508)...)
	rig.Write(t, n.Login("db"), header, 0)
	n.Cardd("volume", "delete", "restored", "--yes")
	n.Cardd("volume", "create", "restored", "--size", "2MiB")
	n.Stop()
	n.Start()
	rig.Expect(t, n.Login("db"), header, 0)
	rig.Expect(t, n.Login("restored"), make([]byte, 2*mib), 0)
}

func TestDeleteStoresTheJournalInAUsersFile(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 8*mib)
	disk := rig.SharedDisk(t, path, rig.Speed{Filters: []string{"--filter=noparallel", "--filter=delay"}, Parameters: []string{"serialize=all-requests", "wdelay=10ms"}})
	n := rig.Start(t, 3, rig.M{"name": "db", "backend": disk.URL, "write": "back", "flush": "peers"}).Nodes[0]
	s := n.Login("db")
	rig.Write(t, s, data[:512], 0)
	testenv.Eventually(t, func() error {
		if journal := n.Volume("db").WriteBack; journal == nil || !journal.Active {
			return fmt.Errorf("the journal is %+v", journal)
		}
		return nil
	})
	for off := 0; off < len(data); off += 64 << 10 {
		copy(data[off:], rig.Random(uint64(off+2), 4096))
		rig.Write(t, s, data[off:][:4096], int64(off))
	}
	rig.Must(t, s.Logout(t.Context()))
	testenv.Eventually(t, func() error { _, err := n.Try("volume", "delete", "db", "--yes"); return err })
	expectFile(t, path, data)
}

func TestFilesOfKilledCommandsAreCollected(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db)
	n := c.Nodes[0]
	for i := range 3 {
		rig.Write(t, n.Login("db"), rig.Random(uint64(i), mib), int64(i)*mib)
		n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
	}
	// A user's files stay, even with the names of orphans.
	for _, name := range []string{"db-01234567.qcow2", "db.merging-01234567.qcow2"} {
		rig.Must(t, os.WriteFile(filepath.Join(c.Pool, name), nil, 0o600))
	}
	want, layers := layerFiles(c), n.Volume("db").Layers
	for _, cut := range []struct {
		hung    string
		command []string
	}{
		{layers[0].Backend, []string{"snapshot", "create", "db", "cut"}},
		{layers[3].Backend, []string{"volume", "export", "db@s0", filepath.Join(c.Pool, "out.img")}},
	} {
		n.Login("db")
		before, mend := layerFiles(c), n.HangCalls(rig.AllIO, cut.hung)
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			_, _ = n.Try(cut.command...)
		}()
		testenv.Eventually(t, func() error {
			if !slices.ContainsFunc(layerFiles(c), func(name string) bool { return name[0] != '.' && !slices.Contains(before, name) }) {
				return fmt.Errorf("%v has made no file", cut.command)
			}
			return nil
		})
		n.AwaitCaughtCall()
		n.Signal(syscall.SIGKILL)
		mend()
		n.Kill()
		<-ended
		n.Start()
	}
	for _, name := range []string{".cardd-doctor-1", ".cardd-1.tmp"} {
		rig.Must(t, os.WriteFile(filepath.Join(c.Pool, name), nil, 0o600))
		rig.Must(t, os.Chtimes(filepath.Join(c.Pool, name), time.Time{}, time.Now().Add(-time.Hour)))
	}
	testenv.Eventually(t, func() error {
		if got := layerFiles(c); !slices.Equal(got, want) {
			return fmt.Errorf("the pool holds %s, want %s", strings.Join(got, " "), strings.Join(want, " "))
		}
		return nil
	})
	if got := n.Volume("db").Snapshots; len(got) != 3 {
		t.Errorf("the snapshots are %v", got)
	}
	rig.Expect(t, n.Login("db"), rig.Random(1, mib), mib)
}

func TestCacheDropRefusesWhileANodeIsDown(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	c.Nodes[2].Stop()
	c.Nodes[0].Refuses("node c", "cache", "drop")
}
