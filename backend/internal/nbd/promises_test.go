package nbd

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/backend/internal/disktest"
)

func TestAWriteOutlivesAConnectionWithItsOwnCache(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, os.WriteFile(path, make([]byte, 1<<20), 0o600))
	server := disktest.Serve(t, "nbdkit", "--filter=multi-conn", "--filter=cache", "file", path, "multi-conn-mode=disable", "cache=writeback")
	c := connect(t, server, patient)
	must(t, c.Write([]byte("acknowledged"), 0))
	if stored, _ := os.ReadFile(path); !strings.HasPrefix(string(stored), "acknowledged") {
		t.Error("the write is only in the server's cache")
	}
	if alone, shared := c.Flaws(true, false), c.Flaws(true, true); len(alone) != 0 || !strings.Contains(fmt.Sprint(shared), "MULTI_CONN") {
		t.Errorf("the flaws are %v for one host, and %v for several", alone, shared)
	}
}

func TestAServerWithoutFlushHasAFlaw(t *testing.T) {
	c := connect(t, disktest.Serve(t, "nbdkit", "eval", "get_size=echo 1M", "pread=:", "pwrite=cat >/dev/null"), patient)
	if reading, writing := c.Flaws(false, false), c.Flaws(true, false); len(reading) != 0 || !strings.Contains(fmt.Sprint(writing), "no flush") {
		t.Errorf("the flaws are %v for a reader, and %v for a writer", reading, writing)
	}
	if flaws := connect(t, disktest.Serve(t, memory...), patient).Flaws(true, true); len(flaws) != 0 {
		t.Error(flaws)
	}
}
