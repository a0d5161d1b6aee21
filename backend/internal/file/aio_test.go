package file

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disktest"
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
