package file

import (
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
)

func TestDeviceIsKnownByTheSameNameOnEveryPath(t *testing.T) {
	text := func(s string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(s + "\n")} }
	root := t.TempDir()
	err := os.CopyFS(root, fstest.MapFS{
		"sdb/device/wwid": text("naa.6001"), "sdb/sdb1/partition": text("1"), "sdb/sdb1/start": text("2048"),
		"dm-0/dm/uuid": text("mpath-36001"), "dm-0/slaves/sda/size": text("0"), "dm-0/slaves/sdc/device/wwid": text("naa.6001"),
		"dm-1/dm/uuid": text("LVM-abc"), "nvme0n1/wwid": text("eui.01"), "vda/serial": text(""), "vda/vda1/partition": text("1"),
	})
	if err != nil {
		t.Fatal(err)
	}
	for device, want := range map[string]string{
		"sdb": "wwid:naa.6001", "dm-0": "wwid:naa.6001", "sdb/sdb1": "wwid:naa.6001+2048",
		"dm-1": "dm:LVM-abc", "nvme0n1": "wwid:eui.01", "vda": "", "vda/vda1": "",
	} {
		if got := deviceIdentity(filepath.Join(root, device)); got != want {
			t.Errorf("%s is %q, want %q", device, got, want)
		}
	}
}
