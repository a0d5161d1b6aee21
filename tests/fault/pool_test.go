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
