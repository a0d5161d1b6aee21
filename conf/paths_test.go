package conf

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/leaf/text"
)

func TestAnAddressIsNoPath(t *testing.T) {
	for _, key := range []string{"pool: %q", "data_dir: %q", "cache: {disk: {path: %q}}", "cluster: {key_file: %q}", "volumes: [{name: v, backend: %q}]"} {
		for _, address := range []string{"nas:/export", "10.0.0.5:/export", "10.0.0.5:export", "[fd00::1]:/export", "nfs://nas/export", "root@nas:export", `\\nas\share`, "rbd:pool/disk"} {
			if _, err := parse("/etc/c.yaml", fmt.Appendf(nil, key, address)); err == nil || !strings.Contains(err.Error(), "c.yaml:1") {
				t.Errorf(key+": got %v", address, err)
			}
		}
	}
	for _, path := range []string{"/dev/disk/by-path/ip-10.0.0.5:3260-iscsi-iqn.x:y-lun-0", "backup-12:30.img", "./nas:/export"} {
		if err := text.CheckPath(path); err != nil {
			t.Error(err)
		}
	}
}

func TestFractionalSizeEndsAtASector(t *testing.T) {
	c, err := parse("/etc/c.yaml", []byte("pool: /p\nvolumes: [{name: a, size: 1.2T}, {name: b, size: 1.2T, sector_size: 4096, format: raw}]"))
	if err != nil {
		t.Fatal(err)
	}
	if a, b := c.Volumes[0].Size, c.Volumes[1].Size; a != 1319413953536 || b != 1319413956608 || c.StatesFormat("a") || !c.StatesFormat("b") {
		t.Errorf("got %d and %d bytes, or a format that was not stated", a, b)
	}
}
