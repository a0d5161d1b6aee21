package backend_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/backend"
)

func TestFormatWritesTheImageThatCreateMakes(t *testing.T) {
	for _, info := range []backend.ImageInfo{
		{Size: 1 << 30},
		{Size: 1 << 40, Subclusters: true, BackingFile: strings.Repeat("b", 900), BackingFormat: "qcow2"},
	} {
		created, formatted := filepath.Join(t.TempDir(), "created"), newFile(t, 0)
		must(t, backend.CreateQcow2(created, info))
		d := open(t, formatted, backend.Options{})
		must(t, backend.FormatQcow2(d, info))
		if backend.FormatQcow2(d, backend.ImageInfo{Size: 512}) == nil {
			t.Error("a disk that is not empty was formatted")
		}
		want, err := os.ReadFile(created)
		must(t, err)
		got, err := os.ReadFile(formatted)
		must(t, err)
		if !bytes.Equal(got, want) {
			t.Errorf("the images of %d bytes differ", info.Size)
		}
	}
}
