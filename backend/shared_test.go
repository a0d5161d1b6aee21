package backend_test

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/backend/internal/disktest"
)

func TestDiscardFreesItsRangeAlone(t *testing.T) {
	for name, locate := range map[string]func(*testing.T, string) string{
		"file":   func(_ *testing.T, path string) string { return path },
		"device": func(t *testing.T, path string) string { return loopDevice(t, path, "4096") },
		"nbd":    func(t *testing.T, path string) string { return disktest.Serve(t, "nbdkit", "file", path).URL },
	} {
		t.Run(name, func(t *testing.T) {
			const third = size / 3
			path, data := newFile(t, size), bytes.Repeat([]byte{7}, size)
			d := open(t, locate(t, path), backend.Options{})
			discarder := d.(interface{ Discard(off, length int64) error })
			must(t, errors.Join(d.Write(data, 0), d.Flush(), discarder.Discard(third-1, third+2), d.Flush()))
			disktest.Expect(t, d, data[:third-1], 0)
			disktest.Expect(t, d, data[:third-1], 2*third+1)
			var stat syscall.Stat_t
			if must(t, syscall.Stat(path, &stat)); stat.Blocks*512 > size-third/2 {
				t.Errorf("the file still takes %d sectors", stat.Blocks)
			}
			if discarder.Discard(third, size) == nil {
				t.Error("a range past the end was discarded")
			}
		})
	}
}

func TestWritersShareADiskThatHasNoReservations(t *testing.T) {
	for name, locate := range map[string]func(*testing.T) string{
		"file":   func(t *testing.T) string { return newFile(t, size) },
		"device": func(t *testing.T) string { return loopDevice(t, newFile(t, size), "512") },
	} {
		t.Run(name, func(t *testing.T) {
			location := locate(t)
			for key := range uint64(2) {
				d := open(t, location, backend.Options{}).(interface {
					Enlist(key uint64) (bool, error)
					Keys() ([]uint64, error)
					Preempt(victim uint64) error
					CheckEnlisted() error
				})
				reserved, err := d.Enlist(key + 1)
				keys, errKeys := d.Keys()
				if must(t, errors.Join(err, errKeys, d.Preempt(9), d.CheckEnlisted())); reserved || len(keys) > 0 {
					t.Fatalf("it is reserved, or has the keys %v", keys)
				}
			}
			open(t, location, backend.Options{Fence: true}) // so nothing was claimed
		})
	}
}
