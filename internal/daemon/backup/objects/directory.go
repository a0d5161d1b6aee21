package objects

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// maxFileCalls bounds the threads that a hung mount can keep.
	maxFileCalls = 32
	filePatience = time.Minute
	// An object is written under its name, this and a number, and then renamed.
	// Listings show such files, so that whoever owns the name can remove them.
	partial = ".partial-"
)

// directory keeps each object in a file.
type directory struct {
	root  string
	pace  Pace
	turns chan struct{}
}

func (d *directory) Close() {}

func (d *directory) ReplacesWhole() bool { return true }

// onDisk runs work, and leaves it behind if it hangs.
func onDisk[T any](ctx context.Context, d *directory, work func() (T, error)) (none T, err error) {
	limited, cancel := context.WithTimeout(ctx, filePatience)
	defer cancel()
	var result T
	done := make(chan error, 1)
	select {
	case d.turns <- struct{}{}:
		go func() {
			var err error
			result, err = work()
			err = d.explain(err)
			<-d.turns
			done <- err
		}()
	case <-limited.Done():
	}
	select {
	case err := <-done:
		return result, err
	case <-limited.Done():
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return none, ctx.Err()
	}
	return none, fault.Errorf(fault.ErrUnreachable, "the backup directory %s does not answer", d.root)
}

func (d *directory) explain(err error) error {
	if err == nil {
		return nil
	}
	if _, noRoot := os.Stat(d.root); errors.Is(noRoot, fs.ErrNotExist) {
		return fault.Errorf(fault.ErrUnreachable, "the backup directory %s does not exist; create or mount it, or correct backup.url", d.root)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return ErrMissing
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fault.Errorf(fault.ErrNoSpace, "the backup directory is full; delete backups, or give it more space: %v", err)
	}
	return fault.Errorf(fault.ErrUnreachable, "the backup directory cannot be used: %v", err)
}

func (d *directory) Put(ctx context.Context, name string, data []byte) error {
	if err := d.pace(ctx, len(data)); err != nil {
		return err
	}
	// A write that is left behind may go on reading data, so it must not be renamed.
	limited, abandon := context.WithCancel(ctx)
	defer abandon()
	_, err := onDisk(ctx, d, func() (_ any, err error) {
		// A Delete may take the folder, or the partial file, from under a write.
		for range 5 {
			if err = d.write(limited, name, data); !errors.Is(err, fs.ErrNotExist) {
				break
			}
		}
		return nil, err
	})
	return err
}

func (d *directory) write(ctx context.Context, name string, data []byte) error {
	if err := d.makeFolder(path.Dir(name)); err != nil {
		return err
	}
	final := filepath.Join(d.root, name)
	file, err := os.CreateTemp(filepath.Dir(final), path.Base(name)+partial)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close(), ctx.Err()); err == nil {
		err = os.Rename(file.Name(), final)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // or a later deletion will
		return err
	}
	return syncFolder(filepath.Dir(final))
}

// makeFolder never makes the root, which may be a mount that is absent.
func (d *directory) makeFolder(name string) error {
	if name == "." {
		return nil
	}
	if err := d.makeFolder(path.Dir(name)); err != nil {
		return err
	}
	if err := os.Mkdir(filepath.Join(d.root, name), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(filepath.Join(d.root, path.Dir(name)))
}

func syncFolder(name string) error {
	folder, err := os.Open(name)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

func (d *directory) Get(ctx context.Context, name string, off int64, p []byte) ([]byte, error) {
	length := int64(len(p))
	return onDisk(ctx, d, func() ([]byte, error) {
		file, err := os.Open(filepath.Join(d.root, name))
		if err != nil {
			return nil, err
		}
		defer file.Close()
		size, err := file.Seek(0, io.SeekEnd)
		if err != nil {
			return nil, err
		}
		if off == Tail {
			off = max(size-length, 0)
		}
		data := p[:max(min(length, size-off), 0)]
		_, err = file.ReadAt(data, off)
		return data, err
	})
}

func (d *directory) Delete(ctx context.Context, name string) error {
	_, err := onDisk(ctx, d, func() (any, error) {
		file := filepath.Join(d.root, name)
		if err := os.Remove(file); err != nil {
			return nil, err
		}
		err := syncFolder(filepath.Dir(file))
		if strings.Count(name, "/") > 1 {
			_ = syscall.Rmdir(filepath.Dir(file)) // only if it is empty
		}
		return nil, err
	})
	if errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

func (d *directory) List(ctx context.Context, prefix string, visit func(Object) error) error {
	folder, start := path.Split(prefix)
	names, err := onDisk(ctx, d, func() ([]string, error) {
		// Deeper folders have only packs, which come and go too fast, and whose order in time does not matter.
		return readNames(filepath.Join(d.root, folder), start, strings.Count(folder, "/") < 2)
	})
	if errors.Is(err, ErrMissing) {
		return nil
	}
	for i := 0; i < len(names) && err == nil; i++ {
		name := folder + names[i]
		if strings.HasSuffix(name, "/") {
			err = d.List(ctx, name, visit)
			continue
		}
		var info fs.FileInfo
		info, err = onDisk(ctx, d, func() (fs.FileInfo, error) { return os.Stat(filepath.Join(d.root, name)) })
		// What has gone meanwhile stays in the listing, which shows one instant.
		if errors.Is(err, ErrMissing) {
			err = visit(Object{Name: name})
		} else if err == nil {
			err = visit(Object{name, info.Size(), info.ModTime()})
		}
	}
	return err
}

// readNames ends those of folders in a slash. A file system gives names in no
// order, so with steady it reads until it has twice seen the same.
func readNames(folder, start string, steady bool) (last []string, err error) {
	for round := range 100 {
		entries, err := os.ReadDir(folder)
		if err != nil {
			return nil, err
		}
		var names []string
		for _, entry := range entries {
			if name := entry.Name(); strings.HasPrefix(name, start) {
				if entry.IsDir() {
					name += "/"
				}
				names = append(names, name)
			}
		}
		if slices.Sort(names); !steady || round > 0 && slices.Equal(names, last) {
			return names, nil
		}
		last = names
	}
	return nil, errors.New(folder + " changes too fast to be listed")
}
