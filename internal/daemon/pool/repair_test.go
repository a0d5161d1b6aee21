package pool

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/backend"
)

func TestRepairNeedsAFenceOrTheCallersWord(t *testing.T) {
	path := filepath.Join(t.TempDir(), "top.qcow2")
	if err := backend.CreateQcow2(path, backend.ImageInfo{Size: 1 << 20}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		fence, unserved bool
		want            error
	}{{false, false, errMayBeServed}, {false, true, nil}, {true, false, nil}} {
		file, err := backend.Open(path, backend.Options{Fence: c.fence})
		if err != nil {
			t.Fatal(err)
		}
		if err := repairAlone(file, c.unserved); !errors.Is(err, c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
