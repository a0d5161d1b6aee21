package doctor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
)

// probeTimeout keeps a hung mount from hanging the doctor.
const probeTimeout = 15 * time.Second

func (e *exam) storage(ctx context.Context) {
	c := e.config
	e.dataDir()
	probed := map[string]bool{}
	probeDir := func(check, dir string) {
		if !probed[dir] {
			probed[dir] = true
			e.probe(ctx, check, dir, probeDirectory)
		}
	}
	if c.Pool != "" {
		probeDir("pool", c.Pool)
	}
	for _, v := range c.Volumes {
		if v.DiskNode != "" && v.DiskNode != c.Node {
			continue
		}
		if _, err := os.Stat(v.Backend); !filepath.IsAbs(v.Backend) || !errors.Is(err, fs.ErrNotExist) {
			e.probe(ctx, "volume "+v.Name, v.Backend, backend.Probe)
		} else if v.Size != 0 {
			probeDir("volume "+v.Name, filepath.Dir(v.Backend))
		}
	}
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

func (e *exam) dataDir() {
	const fix = "set data_dir to a directory on a local disk that the user who runs cardd may write"
	dir := e.config.DataDir
	var stat unix.Statfs_t
	switch err := errors.Join(unix.Access(existing(dir), unix.W_OK), unix.Statfs(existing(dir), &stat)); {
	case err != nil:
		e.fail("data_dir", fix, "%s: %v", dir, err)
	case stat.Type == unix.TMPFS_MAGIC:
		e.fail("data_dir", fix, "%s is in RAM, so a reboot loses the catalog of volumes", dir)
	default:
		e.pass("data_dir", "%s is writable", dir)
	}
}

// probeDirectory tests a scratch file, since the volumes' files are not there yet.
func probeDirectory(dir string) (backend.Capabilities, error) {
	f, err := os.CreateTemp(existing(dir), ".cardd-doctor-")
	if err != nil {
		return backend.Capabilities{}, err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(f.Truncate(1<<20), f.Close()); err != nil {
		return backend.Capabilities{}, err
	}
	return backend.Probe(f.Name())
}

func (e *exam) probe(ctx context.Context, check, location string, probe func(string) (backend.Capabilities, error)) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var can backend.Capabilities
	done := make(chan error, 1)
	go func() {
		var err error
		can, err = probe(location)
		done <- err
	}()
	select {
	case <-ctx.Done():
		e.fail(check, "check the mount, and the server behind it", "%s did not answer within %v", location, probeTimeout)
	case err := <-done:
		if err != nil {
			e.fail(check, "mount or start the storage, and let the user who runs cardd read and write it", "%v", err)
		} else {
			e.judge(check, location, can)
		}
	}
}

func (e *exam) judge(check, location string, can backend.Capabilities) {
	if !filepath.IsAbs(location) {
		e.pass(check, "%s answers; NBD has no locks, so keep other writers away from it", location)
		return
	}
	if !can.Direct {
		e.fail(check, "use a file system that has O_DIRECT, such as ext4, XFS or NFS",
			"%s has no O_DIRECT, so the page cache can hide what another host wrote", location)
	}
	if !can.Locks {
		e.fail(check, "use NFS version 4 without nolock or local_lock, or another file system whose locks reach every host",
			"%s has no working locks, so nothing stops a second writer", location)
	}
	switch {
	case can.Direct && can.Locks && can.Reservations:
		e.pass(check, "%s has O_DIRECT, locks and persistent reservations", location)
	case can.Direct && can.Locks:
		e.pass(check, "%s has O_DIRECT and locks", location)
	}
}
