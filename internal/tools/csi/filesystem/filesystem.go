// Package filesystem makes, checks and grows the file system on a volume's device.
package filesystem

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
)

const (
	// spare is left at the end of a new file system, for the mark that says that it is being made.
	spare = 1 << 20
	// largestBlock is what a new file system's size is a multiple of.
	largestBlock = 64 << 10
	// fsckCorrected is the highest exit status of e2fsck with which the file system is sound.
	fsckCorrected = 3
)

// ErrForeign is the kind of error for a device that holds something else than was asked for.
var ErrForeign = errors.New("nothing was written")

// Wish describes the file system that a device is to have.
type Wish struct {
	// Kind and Args are for a new one. With AnyKind, one that exists may be of another.
	Kind    string
	Args    []string
	AnyKind bool
	// VolumeID is in the mark, so that no file's content can pass for it by chance.
	VolumeID string
	// Unused says that no other host has had the volume since it was made empty.
	Unused   bool
	ReadOnly bool
}

// Accepts reports whether a file system of that kind will do.
func (w Wish) Accepts(kind string) bool {
	return w.AnyKind || strings.TrimRight(kind, "234") == strings.TrimRight(w.Kind, "234")
}

func run(ctx context.Context, name string, args ...string) error {
	if output, err := exec.CommandContext(ctx, name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(output[max(0, len(output)-2000):]))
	}
	return nil
}

// Prepare returns the type to mount a device as. It makes a file system only where every byte is zero, or where it had begun to.
func Prepare(ctx context.Context, path string, w Wish) (kind string, _ error) {
	found, err := examine(ctx, path, w)
	switch {
	case err != nil:
		return "", err
	case found == "" && w.ReadOnly:
		return "", fmt.Errorf("the volume is empty and is to be read-only, so it gets no file system; %w", ErrForeign)
	case found == "":
		found, err = w.Kind, create(ctx, path, w)
	case !w.Accepts(found):
		return "", fmt.Errorf("the volume holds %s, not %s; set the fsType to that; %w", found, w.Kind, ErrForeign)
	case found != "xfs" && !w.ReadOnly:
		err = run(ctx, "e2fsck", "-p", path)
		if exit, exited := errors.AsType[*exec.ExitError](err); exited && exit.ExitCode() > 0 && exit.ExitCode() <= fsckCorrected {
			err = nil
		}
	}
	if found != "xfs" {
		found = "ext4" // which mounts the older ones too
	}
	return found, err
}

func create(ctx context.Context, path string, w Wish) error {
	size, err := setMark(path, mark(w.VolumeID))
	if err != nil {
		return err
	}
	// Neither may discard, which could take the mark away, and frees nothing here.
	kibs := fmt.Sprint((size-spare)/largestBlock*largestBlock/1024, "k")
	if w.Kind == "xfs" {
		err = run(ctx, "mkfs.xfs", slices.Concat([]string{"-q", "-f", "-K", "-d", "size=" + kibs}, w.Args, []string{path})...)
	} else {
		err = run(ctx, "mke2fs", slices.Concat([]string{"-q", "-F", "-t", w.Kind, "-m", "0", "-E", "nodiscard"}, w.Args, []string{path, kibs})...)
	}
	if err == nil {
		_, err = setMark(path, make([]byte, markSize))
	}
	return err
}

// Grow has a mounted file system fill its device.
func Grow(ctx context.Context, kind, device, mountPoint string) error {
	if kind == "xfs" {
		return run(ctx, "xfs_growfs", "-d", mountPoint)
	}
	return run(ctx, "resize2fs", device)
}

// Outgrown reports whether a device is larger than the one that its file system was made or grown on.
func Outgrown(kind, path string) (bool, error) {
	d, err := open(path, 0)
	if err != nil {
		return false, err
	}
	defer d.Close()
	head := make([]byte, 2048)
	if err := d.Read(head, 0); err != nil {
		return false, err
	}
	return uint64(d.Size()) > sizeIn(kind, head)+spare+largestBlock, nil
}

// sizeIn reads a superblock.
func sizeIn(kind string, head []byte) uint64 {
	if kind == "xfs" {
		return uint64(binary.BigEndian.Uint32(head[4:])) * binary.BigEndian.Uint64(head[8:])
	}
	const blocksLow, logBlockSize, incompatible, blocksHigh, has64Bits = 0x04, 0x18, 0x60, 0x150, 0x80
	field := func(at int) uint64 { return uint64(binary.LittleEndian.Uint32(head[1024+at:])) }
	blocks := field(blocksLow)
	if field(incompatible)&has64Bits != 0 {
		blocks |= field(blocksHigh) << 32
	}
	return blocks << (10 + field(logBlockSize))
}
