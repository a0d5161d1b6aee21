package transfer

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/backend"
)

// FuzzImageChecks gives any bytes to the checks that a new volume's backend gets.
func FuzzImageChecks(f *testing.F) {
	path := filepath.Join(f.TempDir(), "image")
	if err := backend.CreateQcow2(path, backend.ImageInfo{Size: 1 << 20}); err != nil {
		f.Fatal(err)
	}
	image, _ := os.ReadFile(path)
	for _, seed := range [][]byte{image, image[:len(image)/2], []byte("KDMV"), bytes.Repeat([]byte("conectix"), 64), nil} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		path := filepath.Join(t.TempDir(), "image")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		file, err := backend.Open(path, backend.Options{ReadOnly: true})
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		if container, err := ContainerOf(file); err != nil || backend.CheckQcow2(file) == nil && container != "qcow2" {
			t.Errorf("it is taken for %q, %v", container, err)
		}
	})
}
