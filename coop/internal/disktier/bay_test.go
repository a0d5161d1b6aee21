package disktier

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestADiskMayComeAndGo(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "ssd")
	path, key := filepath.Join(dir, "cache"), Key{Layer: [16]byte{1}}
	b, err := OpenBay(Config{Path: path, Size: 8 << 20})
	if err != nil || b.Tier() != nil || !errors.Is(b.Fault(), os.ErrNotExist) {
		t.Fatalf("missing at the start: %v", err)
	}
	after := func(change error, fault error) {
		t.Helper()
		if b.Check(); change != nil || !errors.Is(b.Fault(), fault) || (b.Tier() == nil) != (fault != nil) {
			t.Fatalf("%v; the fault is %v, want %v", change, b.Fault(), fault)
		}
	}
	after(os.Mkdir(dir, 0o700), nil)
	b.Tier().Put(key, 1, make([]byte, 4096))
	if !b.Tier().Sync() || !b.Tier().Has(key, 1) {
		t.Fatal("it holds nothing")
	}
	after(os.Rename(dir, dir+".away"), os.ErrNotExist)
	after(os.Rename(dir+".away", dir), nil)
	if b.Tier().Has(key, 1) {
		t.Fatal("it kept a block that may have been dropped meanwhile")
	}

	foreign := bytes.Repeat([]byte("somebody's"), 1000)
	after(errors.Join(os.Remove(path), os.WriteFile(path, foreign, 0o600)), errReplaced)
	after(nil, ErrForeign)
	if _, err := OpenBay(b.config); !errors.Is(err, ErrForeign) {
		t.Fatalf("a foreign file at the start: %v", err)
	}
	if now, _ := os.ReadFile(path); !bytes.Equal(now, foreign) {
		t.Fatal("a foreign file was changed")
	}
	after(os.Remove(path), nil)
	_ = b.Tier().Close()
}
