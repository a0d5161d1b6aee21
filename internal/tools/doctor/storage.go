package doctor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/daemon/fitness"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// lookLimit is for a mere look at a directory.
const lookLimit = 3 * time.Second

// storage tests what the config names, with the caller's rights. A running node
// does so itself, with its own.
func (e *exam) storage() {
	c := e.config
	shared := c.Cluster != nil && c.Cluster.Expect != 1
	var checks sync.WaitGroup
	results := make([][]api.Finding, len(c.Volumes)+1)
	examined := map[string]bool{"": true}
	examineWith := func(examine func(string, backend.Use) []api.Finding, slot int, check, location string, use backend.Use) {
		if examined[location] {
			return
		}
		examined[location] = true
		checks.Go(func() {
			results[slot] = examine(location, use)
			for i := range results[slot] {
				results[slot][i].Check = check
			}
		})
	}
	hung := map[string]bool{}
	// nearest is location, or if that is still to be made, the directory that it will be made in.
	nearest := func(location string) string {
		dir := filepath.Dir(location)
		if !filepath.IsAbs(location) {
			return location
		}
		if !hung[dir] {
			found, err := stall.Call(dir, lookLimit, func() (string, error) { return existing(location), nil }, nil)
			if hung[dir] = err != nil; err == nil {
				return found
			}
		}
		return location
	}
	onDevice := pool.OnDevice(c.Pool)
	switch use := (backend.Use{Writable: true, Shared: shared}); {
	case onDevice:
		examineWith(fitness.ExaminePool, 0, "pool", c.Pool, use)
	case e.poolIsGone():
		e.fail("pool", "mount it", "%s is missing or empty, though this node has run before", c.Pool)
		return
	default:
		examineWith(fitness.Examine, 0, "pool", nearest(c.Pool), use)
	}
	for i, v := range c.Volumes {
		if v.DiskNode != "" && v.DiskNode != c.Node || onDevice && strings.HasPrefix(v.Backend, c.Pool+"/"+v.Name+".") {
			continue
		}
		if location := nearest(v.Backend); location == v.Backend || v.Size != 0 {
			examineWith(fitness.Examine, i+1, "volume "+v.Name, location, backend.Use{Writable: !v.ReadOnly, Shared: shared && v.DiskNode == ""})
		}
	}
	checks.Wait()
	e.findings = append(e.findings, slices.Concat(results...)...)
}

// poolIsGone keeps probes out of an empty mount point, which would pass every test.
func (e *exam) poolIsGone() bool {
	c := e.config
	if _, err := os.Stat(filepath.Join(c.DataDir, "cluster")); err != nil || c.Pool == "" {
		return false
	}
	gone, _ := stall.Call(c.Pool, lookLimit, func() (bool, error) { // the probe reports a hang
		entries, err := os.ReadDir(c.Pool)
		return errors.Is(err, fs.ErrNotExist) || err == nil && len(entries) == 0, nil
	}, nil)
	return gone
}

// existing returns dir, or if that is still to be made, its nearest ancestor.
func existing(dir string) string {
	for {
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			return dir
		}
		dir = filepath.Dir(dir)
	}
}

func (e *exam) dataDir() (answers bool) {
	const fix = "set data_dir to a directory on a local disk that the user who runs cardd may write"
	dir := e.config.DataDir
	stat, err := stall.Call(dir, lookLimit, func() (stat unix.Statfs_t, err error) {
		err = errors.Join(unix.Access(existing(dir), unix.W_OK), unix.Statfs(existing(dir), &stat))
		return stat, err
	}, nil)
	switch {
	case err != nil:
		e.fail("data_dir", fix, "%s: %v", dir, err)
	case stat.Type == unix.TMPFS_MAGIC:
		e.fail("data_dir", fix, "%s is in RAM, so a reboot loses the catalog of volumes", dir)
	default:
		e.pass("data_dir", "%s is writable", dir)
	}
	return !errors.Is(err, stall.ErrStalled)
}

// backups tests the store with the caller's rights.
func (e *exam) backups(ctx context.Context) {
	if e.config.Backup.URL == "" {
		return
	}
	repository := backup.Open(e.config.Backup, zap.NewNop())
	defer repository.Close()
	ctx, cancel := context.WithTimeout(ctx, fitness.Limit)
	defer cancel()
	if err := repository.Check(ctx); err != nil {
		detail, fix, _ := strings.Cut(err.Error(), "; ")
		e.fail("backups", fix, "%s", detail)
	} else {
		e.pass("backups", "%s takes the credentials and the key", e.config.Backup.URL)
	}
}
