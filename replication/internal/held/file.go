package held

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/sole"
	"github.com/cardd/cardd/replication/internal/records"
)

const (
	// MinSize and MaxSize bound a journal.
	MinSize, MaxSize = 8 << 20, 16 << 40
	// defaultSize is that of a file with no size given, if a quarter of the free space is as much.
	defaultSize = 1 << 30
	// blankBytes at each end must be zeros before a file or device is first written.
	blankBytes = 1 << 20
)

// file is the journal's file or device. Every method may hang.
type file struct {
	*sole.File
	path string
	// longest is the greatest size that check has seen.
	longest int64
}

// thisBoot matches no later process if the kernel does not tell.
func thisBoot() logstore.Boot {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || len(id) == 0 {
		id = []byte(rand.Text())
	}
	sum := sha256.Sum256(id)
	return logstore.Boot(sum[:])
}

// openFile opens the store in c's file. It makes one only where nothing can be lost.
func openFile(c Config) (_ *file, _ *logstore.Store, err error) {
	path := c.path()
	if c.Dir != "" {
		if err := os.MkdirAll(c.Dir, 0o700); err != nil {
			return nil, nil, err
		}
	}
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if err := checkHome(c); err != nil {
			return nil, nil, err
		}
	}
	opened, err := sole.Open(path)
	if err != nil {
		return nil, nil, err
	}
	f := &file{File: opened, path: path}
	defer func() {
		if err != nil {
			f.Close()
		} else {
			writeNote(c)
		}
	}()
	label, err := f.label()
	damaged := errors.Is(err, logstore.ErrLabel) || c.Path == "" && errors.Is(err, logstore.ErrForeign)
	if damaged {
		c.Log.Warn("this node's journal is damaged, so it begins a new one; other holders may have their copies", zap.String("path", path))
	}
	switch {
	case damaged && f.Regular:
		if err := os.Rename(path, path+".damaged"); err != nil {
			return nil, nil, err
		}
		f.Close()
		return openFile(c)
	case err == nil:
		store, err := logstore.Open(f, label, c.Boot)
		if err != nil || c.Size == 0 || c.Size == label.Size {
			return f, store, err
		}
		if store.Usage().Logs > 0 {
			c.Log.Warn("the journal keeps its size until the node starts with none held", zap.String("path", path), zap.Int64("size", label.Size))
			return f, store, nil
		}
	case errors.Is(err, logstore.ErrForeign):
		return nil, nil, fmt.Errorf("%w; name another, or remove the file or zero the first and last MiB of the device", err)
	case !damaged && !errors.Is(err, logstore.ErrBlank):
		return nil, nil, err
	case !damaged:
		if err := checkHome(c); err != nil {
			return nil, nil, err
		}
	}
	if label, err = f.format(c); err != nil {
		return nil, nil, err
	}
	store, err := logstore.Open(f, label, c.Boot)
	return f, store, err
}

func (f *file) label() (logstore.Label, error) {
	p := make([]byte, 2*blankBytes)
	_, head := f.ReadAt(p[:blankBytes], 0)
	if head != nil && !errors.Is(head, io.EOF) {
		return logstore.Label{}, head
	}
	label, err := logstore.ParseLabel(p[:logstore.LabelSize])
	if !errors.Is(err, logstore.ErrBlank) {
		return label, err
	}
	if _, tail := f.ReadAt(p[blankBytes:], max(0, f.Size-blankBytes)); tail != nil && !errors.Is(tail, io.EOF) {
		return label, tail
	}
	if bytes.Count(p, []byte{0}) != len(p) {
		err = logstore.ErrForeign
	}
	return label, err
}

func (f *file) format(c Config) (logstore.Label, error) {
	size, err := f.sizeFor(c)
	if err != nil {
		return logstore.Label{}, err
	}
	if f.Regular {
		err = f.Truncate(0)
	}
	// A file that was asked for gets its space now. The one in data_dir grows as it is used.
	if err == nil && f.Regular && c.Path != "" {
		if err = unix.Fallocate(int(f.Fd()), 0, 0, size); errors.Is(err, unix.EOPNOTSUPP) {
			err = nil
		} else if err != nil {
			_ = f.Truncate(0) // it may have taken part of the space
			err = fmt.Errorf("cannot take %d bytes for it: %w; free some, or lower journal.size", size, err)
		}
	}
	label := logstore.NewLabel(size, records.NewID())
	if err == nil {
		err = logstore.Format(f, label)
	}
	// Its name must outlast a power loss too, and that of a directory made for it.
	for _, dir := range []string{filepath.Dir(f.path), filepath.Dir(filepath.Dir(f.path))} {
		if d, unreadable := os.Open(dir); unreadable == nil {
			if f.Regular && err == nil && (dir == filepath.Dir(f.path) || c.Path == "") {
				err = d.Sync()
			}
			d.Close()
		}
	}
	return label, err
}

func (f *file) sizeFor(c Config) (int64, error) {
	var fs unix.Statfs_t
	switch {
	case !f.Regular && f.Size < max(c.Size, MinSize):
		return 0, fmt.Errorf("the device has only %d bytes; name a larger one, or lower journal.size", f.Size)
	case c.Size != 0:
		return c.Size, nil
	case !f.Regular:
		return min(f.Size, MaxSize), nil
	case unix.Fstatfs(int(f.Fd()), &fs) != nil:
		return defaultSize, nil
	}
	return max(MinSize, min(defaultSize, int64(fs.Bavail)*fs.Bsize/4&^(1<<20-1))), nil
}

// intact reports whether the path still leads to this file, with all that was written to it.
func (f *file) intact() bool {
	open, err := f.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(f.path)
	f.longest = max(f.longest, open.Size())
	return err == nil && os.SameFile(open, named) && open.Size() == f.longest
}
