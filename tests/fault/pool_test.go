package fault

import (
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

const poolSize = 256 << 20

// makePool puts an export on the server of the other backends, so that it shares their faults.
func (w *world) makePool() {
	switch w.kind {
	case rig.Directory:
		mountPool(w.t, w.Pool)
	case rig.NBD:
		rig.Must(w.t, os.Rename(rig.Sparse(w.t, w.server.dir, poolSize), w.server.file("pool")))
		w.OnDevice(w.server.url("pool"))
	default:
		w.OnImage(w.kind, rig.Sparse(w.t, w.Dir, poolSize))
	}
}

// checkPool looks for damage and leaks, with the nodes and then without them.
func (w *world) checkPool() {
	w.Nodes[0].AwaitSoundPool()
	w.kill(w.Nodes...)
	rig.Run(w.t, w.Binary, "pool", "check", w.Pool)
}

// mountPool gives dir a small file system of its own: ext4, or without the right to a loop device, tmpfs.
func mountPool(t *testing.T, dir string) {
	image := dir + ".ext4"
	rig.Run(t, "mke2fs", "-q", "-t", "ext4", "-m", "0", "-b", "4096", image, fmt.Sprint(poolSize>>10, "k"))
	if exec.Command("mount", "-o", "loop", image, dir).Run() != nil {
		rig.Must(t, syscall.Mount("pool", dir, "tmpfs", 0, fmt.Sprint("size=", poolSize)))
	}
	t.Cleanup(func() { rig.Must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
}

// fillPool takes all of the pool's space until free is called.
func (w *world) fillPool() (free func()) {
	w.fullUntil.Store(math.MaxInt64)
	if w.kind == rig.Directory {
		return w.fillDirectory()
	}
	return w.fillDevice()
}

func (w *world) fillDevice() (free func()) {
	n := pick(w.random, w.Nodes)
	w.cardd(w.random, "volume", "create", "filler", "--size", fmt.Sprint(2*poolSize), "--allow", anyNetwork, "--policy", "none")
	s, data, off := n.Login("filler"), rig.Random(1, 1<<20), int64(0)
	w.eventually(func() error {
		for ; ; off += int64(len(data)) {
			if err := s.Write(w.ctx, data, off); rig.NoSpace(err) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})
	_ = s.Close()
	return func() {
		w.cardd(w.random, "volume", "delete", "filler", "--yes")
		w.eventually(func() error {
			if space := n.PoolSpace(); space.Free < off/2 {
				return fmt.Errorf("the filler had %d bytes, and the pool is %+v", off, space)
			}
			return nil
		})
		w.fullUntil.Store(int64(now() + time.Second))
	}
}

func (w *world) fillDirectory() (free func()) {
	filler, err := os.Create(filepath.Join(w.Pool, "filler"))
	rig.Must(w.t, err)
	defer filler.Close()
	for off, step := int64(0), int64(16<<20); step >= 4096; {
		if err := syscall.Fallocate(int(filler.Fd()), 0, off, step); errors.Is(err, syscall.ENOSPC) {
			step /= 2
		} else {
			rig.Must(w.t, err)
			off += step
		}
	}
	return func() {
		rig.Must(w.t, os.Remove(filler.Name()))
		rig.Run(w.t, "sync", "-f", w.Pool) // ext4 reuses blocks only once their release is in its journal
		w.fullUntil.Store(int64(now() + time.Second))
	}
}
