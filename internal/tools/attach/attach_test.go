package attach

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

const target = "iqn.2026-12.local.cardd:db"

func TestPortalsAreThoseThisHostCanUse(t *testing.T) {
	node := func(name, state, portal, address string) api.Member {
		return api.Member{Name: name, Role: "node", State: state, Portal: portal, Address: address}
	}
	status := api.Status{Node: "b", Members: []api.Member{
		node("a", "alive", "0.0.0.0:3260", "10.0.0.1:7946"),
		node("b", "alive", "[::]:3260", "10.0.0.2:7946"),
		node("c", "failed", "10.0.0.3:3260", "10.0.0.3:7946"),
		node("d", "alive", "127.0.0.1:3260", "10.0.0.4:7946"),
		{Name: "desk", Role: "volunteer", State: "alive"},
	}}
	var open, allowed api.Volume
	allowed.Allow = []string{"10.0.0.0/24"}
	for _, c := range []struct {
		volume   api.Volume
		want     []string
		warnings int
	}{
		{allowed, []string{"10.0.0.2:3260", "10.0.0.1:3260"}, 2},
		{open, []string{"127.0.0.1:3260"}, 3},
	} {
		var warnings []string
		got := Portals(status, c.volume, "[::]:3260", func(w string) { warnings = append(warnings, w) })
		if !slices.Equal(got, c.want) || len(warnings) != c.warnings {
			t.Errorf("got %v and %q, want %v and %d warnings", got, warnings, c.want, c.warnings)
		}
	}
}

func TestPrintedCommandsNameTheSecretsFile(t *testing.T) {
	plan := Plan{Target: target, Portals: []string{"[::1]:3260"}, CHAP: conf.CHAP{User: "vm 1", Secret: "hunter2hunter2", SecretFile: "/a b"}}
	commands := strings.Join(plan.Commands(), "\n")
	if strings.Contains(commands, "hunter2") || !strings.Contains(commands, `"$(cat '/a b')"`) || !strings.Contains(commands, "'vm 1'") {
		t.Error(commands)
	}
}

func put(t *testing.T, root string, files map[string]string) {
	for name, content := range files {
		path := filepath.Join(root, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o700)); err != nil {
			t.Fatal(err)
		}
	}
}

// fakeHost has one disk of the target, and only an iscsiadm that runs script.
func fakeHost(t *testing.T, script string) (h Host, warnings *[]string) {
	root := t.TempDir()
	put(t, root, map[string]string{
		"sys/class/iscsi_session/session1/targetname":                             target + "\n",
		"sys/class/iscsi_session/session1/device/target2:0:0/2:0:0:0/block/sdb/x": "",
		"sys/class/iscsi_session/session2/targetname":                             target + "2\n",
		"sys/class/iscsi_session/session2/device/target3:0:0/3:0:0:0/block/sdc/x": "",
		"dev/sdb":      "",
		"bin/iscsiadm": "#!/bin/sh\n" + script,
	})
	t.Setenv("PATH", filepath.Join(root, "bin"))
	warnings = new([]string)
	return Host{root: root, warn: func(w string) { *warnings = append(*warnings, w) }}, warnings
}

func TestAttachGoesOnWithoutADeadPortal(t *testing.T) {
	h, warnings := fakeHost(t, `case "$*" in *dead*--login) echo no route; exit 8;; *--login) exit 15;; esac`)
	d, err := h.Attach(t.Context(), Plan{Target: target, Portals: []string{"dead:3260", "up:3260"}})
	if err != nil || filepath.Base(d.Path) != "sdb" || len(d.Paths) != 1 || len(*warnings) != 1 || !strings.Contains((*warnings)[0], "no route") {
		t.Errorf("got %+v, error %v, warnings %q", d, err, *warnings)
	}
}

func TestAFailureShowsNoSecret(t *testing.T) {
	h, _ := fakeHost(t, `case "$*" in *password*) echo "bad value in $*"; exit 7;; esac`)
	_, err := h.Attach(t.Context(), Plan{Target: target, Portals: []string{"up:3260"}, CHAP: conf.CHAP{User: "u", Secret: "hunter2hunter2", SecretFile: "f"}})
	if err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "bad value") {
		t.Errorf("got %v", err)
	}
}

func TestAMissingIscsiadmIsNamed(t *testing.T) {
	h, _ := fakeHost(t, "")
	t.Setenv("PATH", t.TempDir())
	if err := h.Detach(t.Context(), target); err == nil || !strings.Contains(err.Error(), "install open-iscsi") {
		t.Errorf("got %v", err)
	}
}

func TestAnotherDiskIsNotHandedOut(t *testing.T) {
	h, _ := fakeHost(t, `echo "$*" >>"$PATH/calls"`)
	device := filepath.Join(h.root, "sys/class/iscsi_session/session1/device/target2:0:0/2:0:0:0/block/sdb/device")
	if err := errors.Join(os.Mkdir(device, 0o700), os.WriteFile(filepath.Join(device, "wwid"), []byte("naa.61234\n"), 0o600)); err != nil {
		t.Fatal(err)
	}
	plan := Plan{Target: target, ID: "f1234", Portals: []string{"up:3260"}}
	if _, err := h.Attach(t.Context(), plan); err != nil {
		t.Error(err)
	}
	plan.ID = "f1235"
	if d, err := h.Attach(t.Context(), plan); err == nil || d.Path != "" || !strings.Contains(read(h.root, "bin/calls"), "--logout") {
		t.Errorf("got %+v and %v", d, err)
	}
}

func TestQueueingEndsOnlyOnceTheMapHasNoPath(t *testing.T) {
	const dm, note = "sys/block/dm-0/", `echo "$*" >>"$PATH/calls"`
	h, _ := fakeHost(t, note)
	put(t, h.root, map[string]string{
		dm + "dm/uuid": "mpath-361234", dm + "dm/name": "mpatha", dm + "slaves/sdb": "",
		"bin/multipathd": "#!/bin/sh\n" + note,
	})
	if err := h.Abandon(t.Context(), target, "f1234"); err == nil || !strings.HasSuffix(read(h.root, "bin/calls"), "--logout") {
		t.Errorf("with a path left, got %v and the calls %q", err, read(h.root, "bin/calls"))
	}
	if err := os.Remove(filepath.Join(h.root, dm, "slaves/sdb")); err != nil {
		t.Fatal(err)
	}
	if err := h.Abandon(t.Context(), target, "f1234"); err != nil || !strings.HasSuffix(read(h.root, "bin/calls"), "--logout\ndisablequeueing map mpatha") {
		t.Errorf("got %v and the calls %q", err, read(h.root, "bin/calls"))
	}
}
