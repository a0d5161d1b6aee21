package backend_test

import (
	"errors"
	"os"
	"testing"

	"github.com/cardd/cardd/backend"
)

func TestALockSaysWhoseItIs(t *testing.T) {
	const ours, theirs = 7 << 32, 8 << 32
	path := newFile(t, size)
	holder, err := backend.Open(path, backend.Options{Fence: true, FenceKey: ours | 1})
	must(t, err)
	defer holder.Close()
	for key, same := range map[uint64]bool{ours | 2: true, theirs | 1: false, 0: false} {
		_, err := backend.Open(path, backend.Options{Fence: true, FenceKey: key})
		if !errors.Is(err, backend.ErrFenced) || errors.Is(err, backend.ErrHeldByCluster) != same {
			t.Errorf("key %#x: %v", key, err)
		}
	}
}

func TestAFrozenFileAdmitsReadersOnly(t *testing.T) {
	path := newFile(t, size)
	for range 2 {
		reader, err := backend.Open(path, backend.Options{ReadOnly: true, Frozen: true})
		must(t, err)
		defer reader.Close()
	}
	if _, err := backend.Open(path, backend.Options{Fence: true}); !errors.Is(err, backend.ErrFenced) {
		t.Errorf("a writer got %v", err)
	}
}

func TestAWriterNoticesThatItsFileWasReplaced(t *testing.T) {
	path := newFile(t, size)
	d, err := backend.Open(path, backend.Options{Fence: true})
	must(t, err)
	defer d.Close()
	ping := d.(interface{ Ping() error }).Ping
	must(t, ping())
	must(t, os.Rename(path, path+".away"))
	if err := ping(); !errors.Is(err, backend.ErrUnavailable) {
		t.Errorf("a ping of a moved file gave %v", err)
	}
	must(t, os.Rename(path+".away", path))
	must(t, ping())
	must(t, os.Rename(newFile(t, size), path))
	if flushed, pinged := d.Flush(), ping(); !errors.Is(flushed, backend.ErrUnavailable) || !errors.Is(pinged, backend.ErrUnavailable) {
		t.Errorf("a replaced file: the flush gave %v, the ping %v", flushed, pinged)
	}
}
