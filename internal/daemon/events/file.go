package events

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// syncPause lets a flood of events share each sync, so that the catalog's do not queue behind them.
	syncPause, retryPause = 200 * time.Millisecond, 5 * time.Second
	// stopPatience is how long a disk may hold up a stop.
	stopPatience = time.Second
	// slackBytes is how much the file may outgrow twice its size at the last rewrite.
	slackBytes = 1 << 20
)

// file is a log's copy on disk.
type file struct {
	*Log
	path string
	// saved is the last arrival that it has.
	saved uint64
	// room is how much may be appended before it is written anew. There is none after a failure, or damage.
	room int
}

// Keep reads the file at path, and saves events to it until ctx ends.
func (l *Log) Keep(ctx context.Context, path string, log *zap.Logger) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f := &file{Log: l, path: path}
		f.load(log)
		close(l.loaded)
		f.keep(ctx, log)
	}()
	<-ctx.Done()
	wake.Pause(context.Background(), done, stopPatience)
}

func (f *file) load(log *zap.Logger) {
	data, err := os.ReadFile(f.path)
	damaged := 0
	if err == nil {
		damaged, err = f.mergeLines(data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("the history is set aside, and comes from the other nodes", zap.Error(errors.Join(err, os.Rename(f.path, f.path+".unread"))))
	} else if damaged > 0 {
		log.Warn("some events are damaged, and come from the other nodes", zap.String("file", f.path), zap.Int("lines", damaged))
	}
}

func (f *file) keep(ctx context.Context, log *zap.Logger) {
	for failing := false; ; {
		grown, last := f.grown.Next(), ctx.Err() != nil
		err := f.save()
		if err != nil && !failing {
			log.Warn("events stay in memory until the disk takes them", zap.Error(err))
		}
		switch failing = err != nil; {
		case last:
			return
		case failing:
			wake.Pause(ctx, nil, retryPause)
		default:
			wake.Pause(ctx, nil, syncPause)
			wake.Pause(ctx, grown, time.Hour)
		}
	}
}

func (f *file) save() (err error) {
	entries, last := f.after(f.saved)
	if len(entries) == 0 {
		return nil
	}
	lines := appendLines(nil, entries)
	if f.room -= len(lines); f.room > 0 {
		err = write(f.path, os.O_APPEND, lines)
	} else {
		entries, last = f.after(0)
		lines = appendLines([]byte(formatLine), entries)
		f.room, err = len(lines)+slackBytes, replace(f.path, lines)
	}
	if err != nil {
		f.room = 0
		return err
	}
	f.saved = last
	return nil
}

func write(path string, flags int, data []byte) error {
	out, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600)
	if err != nil {
		return err
	}
	_, err = out.Write(data)
	return errors.Join(err, out.Sync(), out.Close())
}

func replace(path string, data []byte) error {
	next := path + ".new"
	err := write(next, os.O_CREATE|os.O_TRUNC, data)
	if err == nil {
		err = os.Rename(next, path)
	}
	if err != nil {
		_ = os.Remove(next) // it may fill a disk that the catalog needs
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
