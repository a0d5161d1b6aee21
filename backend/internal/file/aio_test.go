package file

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestAsynchronousWritesActAsPlainOnes(t *testing.T) {
	const text = "each byte by a write of its own"
	f, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	disktest.Must(t, err)
	defer f.Close()
	var writes sync.WaitGroup
	for i := range len(text) {
		writes.Go(func() {
			if err := writeAll(pwriteLocked, int(f.Fd()), []byte{text[i]}, int64(i)); err != nil {
				t.Error(err)
			}
		})
	}
	writes.Wait()
	if got, err := os.ReadFile(f.Name()); string(got) != text {
		t.Errorf("the file holds %q (%v)", got, err)
	}
	if _, err := pwriteLocked(-1, []byte(text), 0); !errors.Is(err, unix.EBADF) {
		t.Errorf("a write to no file gave %v", err)
	}
}

func TestQueuedReadsActAsPlainOnes(t *testing.T) {
	data, path := disktest.Random(rand.New(rand.NewPCG(1, 1)), 1<<20), filepath.Join(t.TempDir(), "disk")
	disktest.Must(t, os.WriteFile(path, data, 0o600))
	f, err := Open(path, Options{ReadOnly: true, Logger: zap.NewNop()})
	disktest.Must(t, err)
	defer f.Close()
	var reads sync.WaitGroup
	for i := range 2 * queueDepth { // more than fit
		reads.Go(func() {
			for length := 1; length <= 4096; length *= 8 {
				got := make([]byte, length)
				if err := f.Read(got, int64(i)*4000); err != nil || !bytes.Equal(got, data[i*4000:][:length]) {
					t.Errorf("read %d is wrong: %v", i, err)
				}
			}
		})
	}
	reads.Wait()
	page := pagebuf.Get(pagebuf.Align).Bytes
	if n, queued, err := f.reads.read(f.fd, page, 0); !queued || err != nil || !bytes.Equal(page[:n], data[:len(page)]) {
		t.Errorf("%d bytes; queued %v: %v", n, queued, err)
	}
	if _, queued, _ := f.reads.read(-1, page, 0); queued {
		t.Error("a read of no file was queued")
	}
	testenv.Eventually(t, func() error {
		f.reads.mu.Lock()
		defer f.reads.mu.Unlock()
		if f.reads.users != 0 {
			return errors.New("an idle queue keeps its context")
		}
		return nil
	})
}
