package rig

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
)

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
