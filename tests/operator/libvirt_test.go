package operator

import (
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

// The lab gives this XML to libvirt itself.
func TestVolumeShowPrintsADiskForLibvirt(t *testing.T) {
	t.Parallel()
	const secret = "the secret of the VM"
	c := rig.New(t, 1,
		rig.M{"name": "vm1", "backend": "pool/vm1.img", "size": "1MiB"},
		rig.M{"name": "db", "backend": "pool/db.img", "size": "1MiB", "sector_size": 4096, "allow": []string{"10.0.0.0/24"},
			"chap": rig.M{"user": "R&D's", "secret_file": "db.secret"}})
	rig.Must(t, os.WriteFile(filepath.Join(c.Dir, "db.secret"), []byte(secret), 0o600))
	n := c.Start().Nodes[0]
	_, port, _ := net.SplitHostPort(n.Portal)

	plain := n.Cardd("volume", "show", "vm1", "--libvirt")
	asInManual := strings.NewReplacer("'"+port+"'", "'3260'", n.Volume("vm1").ID[:20], "5f0c9e1d7a3b48c2960e")
	expectText(t, source(t, "docs/attach.md"), "```xml\n"+asInManual.Replace(plain)+"```")
	token := "CARDD_TOKEN=" + n.Cardd("access", "create", "look", "--role", "viewer")
	if remote := rig.Run(t, "env", token, n.Binary, "volume", "show", "vm1", "--libvirt", "--api", "http://"+n.Admin); remote != plain {
		t.Errorf("with --api:\n%swithout:\n%s", remote, plain)
	}
	var result struct{ XML string }
	if err := json.Unmarshal([]byte(n.Cardd("volume", "show", "vm1", "--libvirt", "--json")), &result); err != nil || result.XML != plain {
		t.Errorf("with --json: %v\n%s", err, result.XML)
	}

	args := []string{"volume", "show", "db", "--libvirt", "--dev", "vdb", "--portal", "[::1]:3261"}
	db, withWarnings := n.Cardd(args...), rig.Run(t, append([]string{n.Binary, "--config", n.ConfigPath}, args...)...)
	expectText(t, db, "username='R&amp;D&#39;s'", "logical_block_size='4096'", "dev='vdb'", "<host name='::1' port='3261'/>")
	expectText(t, withWarnings, "warning: the allow list of volume db lacks ::1")
	if strings.Contains(withWarnings, secret) || strings.Contains(db, "warning") {
		t.Errorf("the secret is shown, or the XML holds a warning:\n%s", withWarnings)
	}

	for flags, why := range map[string]string{
		"vm1 --dev vdb": "add --libvirt", "vm1 --libvirt --dev sda": "virtio", "vm1 --libvirt --portal=": "HOST:PORT", "none --libvirt": "none",
	} {
		n.Refuses(why, strings.Fields("volume show "+flags)...)
	}
}

func TestQEMUUsesEitherSectorSize(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1).Nodes[0]
	for _, sector := range []string{"512", "4096"} {
		n.Cardd("volume", "create", "v"+sector, "--size", "8MiB", "--sector-size", sector)
		// Before a large read of what it has not written, QEMU may ask whether that is allocated.
		rig.Must(t, rig.OpenWithQEMU(t, n.URL("v"+sector)).Do(
			"read -P 0 0 1M", "write -P 7 1M 2M", "discard 1M 1M", "write -z -u 1M 1M", "read -P 0 1M 1M", "read -P 7 2M 1M", "map"))
	}
}
