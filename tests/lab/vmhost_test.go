package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

// vmHost is a node and a libvirtd in a network namespace, so that 127.0.0.1:3260 is that node.
// The daemon is an unprivileged one, which keeps everything in dir.
type vmHost struct {
	*rig.Node
	t            *testing.T
	libvirtd     *rig.Process
	dir, address string
}

// namespaces starts a process that holds new ones, and returns its ID and the prefix that enters them.
func namespaces(t *testing.T, unshare ...string) (pid string, enter []string) {
	holder := rig.Spawn(t, filepath.Join(t.TempDir(), "namespaces.log"), append(unshare, "sh", "-c", "echo made; exec sleep infinity")...)
	testenv.Eventually(t, func() error {
		if !holder.Running() {
			testenv.Lacks(t, "namespaces cannot be made: "+holder.Log())
		}
		return contains(holder.Log(), "made")
	})
	pid = strconv.Itoa(holder.Pid())
	return pid, []string{"nsenter", "--target", pid, "--user", "--preserve-credentials", "--mount", "--net", "--uts"}
}

func contains(text, want string) error {
	if !strings.Contains(text, want) {
		return fmt.Errorf("want %q in:\n%s", want, text)
	}
	return nil
}

// startVMHosts runs three nodes on a pool that can fill up. The last holds the bridge, and has no libvirt.
func startVMHosts(t *testing.T, c *rig.Cluster) (a, b *vmHost) {
	testenv.Need(t, "unshare", "nsenter", "curl", "nbdkit", "virsh", guest.Sbin("ip"), guest.Sbin("libvirtd"))
	var hosts []*vmHost
	for i, n := range c.Nodes {
		h := &vmHost{Node: n, t: t, dir: shortDir(t), address: fmt.Sprint("10.0.0.", 11+i)}
		n.Portal, n.Admin, n.Gossip, n.Peer = "[::]:3260", "127.0.0.1:9260", h.address+":7946", h.address+":7947"
		hosts = append(hosts, h)
	}
	hub := hosts[2]
	_, hub.Prefix = namespaces(t, "unshare", "--map-root-user", "--mount", "--net", "--uts")
	hub.run("mount -t tmpfs -o size=1G pool %s; ip link add eth0 address 02:00:00:00:00:01 type bridge", c.Pool)
	for _, h := range hosts {
		if h != hub {
			var pid string
			pid, h.Prefix = namespaces(t, slices.Concat(hub.Prefix, []string{"unshare", "--net", "--uts"})...)
			hub.run("ip link add to-%[1]s type veth peer name eth0 netns %[2]s; ip link set to-%[1]s master eth0 up", h.Name, pid)
		}
		h.run("hostname %s; ip address add %s/24 dev eth0; ip link set eth0 up; ip link set lo up", h.Name, h.address)
	}
	c.Join(len(hosts))
	for _, h := range hosts {
		h.Launch()
	}
	for i, h := range hosts[:2] {
		h.startLibvirtd(i + 1)
	}
	for _, h := range hosts {
		h.awaitNode()
	}
	return hosts[0], hosts[1]
}

// shortDir leaves room in a socket's path for what libvirt adds.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "lab") //nolint:usetesting // t.TempDir is too long
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, os.RemoveAll(dir)) })
	return dir
}

func (h *vmHost) startLibvirtd(number int) {
	h.run(`mkdir -p config/libvirt run
		echo 'host_uuid = "c0ffee00-0000-4000-8000-%012d"' >config/libvirt/libvirtd.conf
		printf '%%s\n' 'stdio_handler = "file"' 'security_driver = "none"' 'max_core = 0' >config/libvirt/qemu.conf`, number)
	// QEMU detaches itself, but ends with this PID namespace, whose first process reaps it.
	h.libvirtd = rig.Spawn(h.t, filepath.Join(h.dir, "libvirtd.log"), h.command(
		`exec unshare --map-user=65534 --map-group=65534 --pid --mount-proc --kill-child sh -c 'libvirtd & wait'`)...)
	h.t.Cleanup(func() {
		if h.t.Failed() {
			logs, _ := h.try("tail -n 20 cache/libvirt/qemu/log/*.log")
			h.t.Logf("--- QEMU on %s ---\n%s", h.Name, logs)
		}
	})
	h.await("virsh version")
}

func (h *vmHost) uri() string {
	return "qemu+unix:///session?socket=" + h.dir + "/run/libvirt/libvirt-sock"
}

// command runs a script in dir, where cardd and virsh reach this host's daemons.
func (h *vmHost) command(script string) []string {
	return slices.Concat(h.Prefix, []string{
		"env", "-i", "--chdir", h.dir, "PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin", "HOME=" + h.dir, "CARDD_CONFIG=" + h.ConfigPath,
		"XDG_CONFIG_HOME=" + h.dir + "/config", "XDG_CACHE_HOME=" + h.dir + "/cache", "XDG_RUNTIME_DIR=" + h.dir + "/run",
		"LIBVIRT_DEFAULT_URI=" + h.uri(), "LIBVIRT_AUTOSTART=0", "BINARY=" + h.Binary,
		"sh", "-ec", `cardd() { "$BINARY" "$@"; }; ` + script,
	})
}

func (h *vmHost) try(format string, args ...any) (string, error) {
	script := fmt.Sprintf(format, args...)
	output, err := exec.Command("timeout", append([]string{"5m"}, h.command(script)...)...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("on %s: %s\n%w:\n%s", h.Name, script, err, output)
	}
	return strings.TrimSpace(string(output)), err
}

func (h *vmHost) run(format string, args ...any) string {
	h.t.Helper()
	output, err := h.try(format, args...)
	rig.Must(h.t, err)
	return output
}

// await repeats a script until it succeeds.
func (h *vmHost) await(script string) {
	h.t.Helper()
	await(h.t, func() error {
		_, err := h.try("%s", script)
		return err
	})
}

func (h *vmHost) refuses(why, script string) {
	h.t.Helper()
	if output, err := h.try("%s", script); err == nil || !strings.Contains(output, why) {
		h.t.Fatalf("%s: want a failure that says %q, got %v:\n%s", script, why, err, output)
	}
}

func (h *vmHost) awaitNode() {
	h.t.Helper()
	h.await("curl --silent --show-error --fail --noproxy '*' http://" + h.Admin + "/readyz")
}
