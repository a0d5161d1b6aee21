package rig

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

// PoolKind is what holds a pool.
type PoolKind string

// The kinds of pool.
const (
	Directory    PoolKind = "directory"
	File         PoolKind = "file"
	NBD          PoolKind = "nbd"
	NBD4K        PoolKind = "nbd-4k"        // takes only whole blocks
	PlainNBD     PoolKind = "nbd-plain"     // can neither zero nor trim
	ForgetfulNBD PoolKind = "nbd-forgetful" // loses its unflushed writes when it is killed
	Loop512      PoolKind = "loop"
	Loop4K       PoolKind = "loop-4k"
)

var servers = map[PoolKind]Speed{
	NBD: Fast,
	NBD4K: {
		Filters:    []string{"--filter=blocksize-policy"},
		Parameters: []string{"blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-error-policy=error"},
	},
	PlainNBD:     {Plugin: "split", Filters: []string{"--filter=nozero", "--filter=fua"}, Parameters: []string{"fuamode=discard"}},
	ForgetfulNBD: {Filters: []string{"--filter=cache"}, Parameters: []string{"cache=writeback"}},
}

// On gives every node a pool of some kind. A device has 1 GiB.
func (c *Cluster) On(kind PoolKind) *Cluster {
	c.t.Helper()
	if kind == Directory {
		return c
	}
	return c.OnImage(kind, Sparse(c.t, c.Dir, 1<<30))
}

// OnImage gives every node a pool on a device that a file stands behind. It
// skips a test that needs a loop device and may not make one, in CI too.
func (c *Cluster) OnImage(kind PoolKind, image string) *Cluster {
	c.t.Helper()
	c.Image = image
	if speed, served := servers[kind]; served {
		c.Server = SharedDisk(c.t, image, speed)
		return c.OnDevice(c.Server.URL)
	}
	if sectorSize, looped := map[PoolKind]int{Loop512: 512, Loop4K: 4096}[kind]; looped {
		device, ok := Loop(c.t, image, sectorSize)
		if !ok {
			c.t.Skip("SKIPPED: this user cannot make a loop device")
		}
		return c.OnDevice(device)
	}
	return c.OnDevice(image)
}

// OnPools runs a test in parallel on a directory and on each of some devices.
func OnPools(t *testing.T, test func(*testing.T, PoolKind), devices ...PoolKind) {
	OnEach(t, test, append(devices, Directory)...)
}

// OnEach runs a test in parallel on each kind of pool.
func OnEach(t *testing.T, test func(*testing.T, PoolKind), kinds ...PoolKind) {
	t.Parallel()
	for _, kind := range kinds {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

// Sparse makes an empty file of size bytes in dir.
func Sparse(t testing.TB, dir string, size int64) string {
	t.Helper()
	path := filepath.Join(dir, "lun")
	Must(t, os.WriteFile(path, nil, 0o600))
	Must(t, os.Truncate(path, size))
	return path
}

// Loop makes a block device of a file, with direct I/O. It reports false where that takes rights which this user lacks.
func Loop(t testing.TB, path string, sectorSize int) (device string, ok bool) {
	t.Helper()
	out, err := exec.Command("losetup", "--find", "--show", "--direct-io=on", "--sector-size", strconv.Itoa(sectorSize), path).Output()
	if err != nil {
		return "", false
	}
	device = strings.TrimSpace(string(out))
	t.Cleanup(func() { _ = exec.Command("losetup", "--detach", device).Run() })
	return device, true
}

// OnDevice makes a block device, an NBD export or a file the pool of every node.
func (c *Cluster) OnDevice(location string) *Cluster {
	c.t.Helper()
	c.Pool = location
	Run(c.t, c.Binary, "pool", "init", location)
	return c.Set("pool", location)
}

// PoolSpace is what `cardd pool show` says.
func (n *Node) PoolSpace() (space api.PoolSpace) {
	n.t.Helper()
	Must(n.t, json.Unmarshal([]byte(n.Cardd("pool", "show", "--json")), &space))
	return space
}

// AwaitSoundPool fails if `cardd pool check` finds damage, and waits until it finds no leak.
func (n *Node) AwaitSoundPool() (found api.PoolCheck) {
	n.t.Helper()
	testenv.Eventually(n.t, func() error {
		output, err := n.Try("pool", "check", "--json")
		found = api.PoolCheck{}
		if err := errors.Join(json.Unmarshal([]byte(output), &found), err); len(found.Problems) > 0 {
			n.t.Fatalf("the pool is damaged: %q", found.Problems)
		} else if err != nil {
			return err
		}
		if found.Leaked > 0 || len(found.Orphans) > 0 {
			return fmt.Errorf("the pool has leaked: %+v", found)
		}
		return nil
	})
	return found
}
