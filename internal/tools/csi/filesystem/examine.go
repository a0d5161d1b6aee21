package filesystem

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/cardd/cardd/internal/leaf/signature"
)

const (
	markSize = 4096
	// unusedScan bounds the search of a volume that only this host can have written: any file system of ours has data there.
	unusedScan = 256 << 20
)

type device struct {
	*os.File
	size int64
}

func open(path string, flag int) (device, error) {
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return device{}, err
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		f.Close()
	}
	return device{f, size}, err
}

func (d device) Size() int64 { return d.size }

func (d device) Read(p []byte, off int64) error {
	_, err := d.ReadAt(p, off)
	return err
}

// markAt is clear of the device's last 128 KiB, which mkfs.xfs wipes.
func (d device) markAt() int64 { return (d.size - spare/2) / markSize * markSize }

func mark(volumeID string) []byte {
	block := make([]byte, markSize)
	copy(block, "cardd-csi 1: a file system is being made on "+volumeID)
	return block
}

// setMark first makes all else durable. It fails while anything has claimed the device, as an earlier mkfs may.
func setMark(path string, block []byte) (size int64, _ error) {
	d, err := open(path, os.O_RDWR|os.O_EXCL)
	if err != nil {
		return 0, err
	}
	if d.size < 2*spare {
		err = fmt.Errorf("a volume of %d bytes is too small for a file system; grow it", d.size)
	} else if err = d.Sync(); err == nil {
		_, err = d.WriteAt(block, d.markAt())
	}
	return d.size, errors.Join(err, d.Sync(), d.Close())
}

// examine returns the kind of file system on a device, or nothing if one may be made there.
func examine(ctx context.Context, path string, w Wish) (kind string, _ error) {
	d, err := open(path, 0)
	if err != nil {
		return "", err
	}
	defer d.Close()
	if block := make([]byte, markSize); d.size >= 2*spare {
		if err := d.Read(block, d.markAt()); err != nil || bytes.Equal(block, mark(w.VolumeID)) {
			return "", err
		}
	}
	content, err := signature.Of(d)
	if err != nil {
		return "", err
	}
	for _, kind := range []string{"ext2", "ext3", "ext4", "xfs"} {
		if strings.ToLower(content) == "an "+kind+" file system" {
			return kind, nil
		}
	}
	if content == "" {
		budget := d.size
		if w.Unused {
			budget = unusedScan
		}
		if content, err = d.firstData(ctx, budget); err != nil || content == "" {
			return "", err
		}
	}
	return "", fmt.Errorf("the volume holds %s; repair or format it by hand, or claim it with volumeMode: Block; %w", content, ErrForeign)
}

// firstData reads up to budget bytes of what the target has mapped, and says where one is not zero.
func (d device) firstData(ctx context.Context, budget int64) (string, error) {
	buffer, zeros := make([]byte, 1<<20), make([]byte, 1<<20)
	for off := int64(0); off < d.size && budget > 0; {
		run, mapped := d.mapped(off)
		end := min(off+run, d.size)
		for ; mapped && off < end && budget > 0; off += int64(len(buffer)) {
			p := buffer[:min(int64(len(buffer)), end-off)]
			if err := errors.Join(d.Read(p, off), ctx.Err()); err != nil {
				return "", fmt.Errorf("make sure that the volume is empty, at byte %d of %d (if it is, format it by hand): %w", off, d.size, err)
			}
			if budget -= int64(len(p)); !bytes.Equal(p, zeros[:len(p)]) {
				return fmt.Sprintf("data of no known kind, at byte %d", off+int64(len(p)-len(bytes.TrimLeft(p, "\x00")))), nil
			}
		}
		off = end
	}
	return "", nil
}
