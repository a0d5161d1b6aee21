package csi

import (
	"context"
	"flag"
	"net"
	"os"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"

	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

var withGuests = flag.Bool("guests", false, "also run the longer tests of the node service")

// host is an emulated machine whose driver the test calls, as a kubelet would.
type host struct {
	*guest.VM
	csi.NodeClient
	d    *driver
	name string
}

// startHost gives the guest's driver only the key, unless there are more flags.
func startHost(d *driver, name string, multipath bool, flags ...string) *host {
	d.t.Helper()
	content := func(path string) string { return string(must(os.ReadFile(path))(d.t)) }
	listener := must(net.Listen("tcp", "127.0.0.1:0"))(d.t)
	d.t.Cleanup(func() { _ = listener.Close() })
	h := &host{d: d, name: name, VM: guest.Start(d.t, guest.Options{Worker: true, ExtraFiles: map[string]string{
		"/usr/bin/cardd-csi": content(rig.Program(d.t, "./cmd/cardd-csi")), "/usr/bin/relay": content(rig.Program(d.t, "./tests/csi/relay")),
		"/usr/bin/csi-sanity": content(rig.Program(d.t, sanityPackage)), "/class": classFile, "/mutable": mutableFile,
		"/etc/iscsi/initiatorname.iscsi": "InitiatorName=" + initiatorOf(name) + "\n",
		"/key":                           chapKey, "/token": content(d.tokenFile),
		"/usr/bin/driver": "#!/bin/sh\nPATH=/traps:$PATH setsid cardd-csi --endpoint unix:///run/csi.sock --chap-key-file /key --node-id " + name + " " +
			strings.Join(flags, " ") + " >>/run/csi.log 2>&1 &\necho $! >/run/driver.pid\n",
	}})}
	if multipath {
		h.Run("multipath_start")
	}
	h.Run("mkdir /traps; iscsid; driver; relay /run/csi.sock %s >/run/relay.log 2>&1 & retry test -S /run/csi.sock", listener.Addr())
	h.NodeClient = csi.NewNodeClient(dial(d.t, "passthrough:///guest", grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return listener.Accept() })))
	d.t.Cleanup(func() {
		if d.t.Failed() {
			log, _ := h.Try("tail -n 30 /run/*.log; dmesg | tail -n 30")
			d.t.Logf("host %s:\n%s", name, log)
		}
	})
	return h
}

// claimed is a volume that is published to a host.
type claimed struct {
	*host
	id      string
	as      *csi.VolumeCapability
	pass    params
	context params
}

func (h *host) claim(v *csi.Volume, as *csi.VolumeCapability) *claimed {
	h.d.t.Helper()
	return &claimed{h, v.VolumeId, as, must(h.d.publish(v.VolumeId, h.name, as))(h.d.t), v.VolumeContext}
}

func (c *claimed) staging() string { return "/run/stage/" + c.id }
func (c *claimed) path() string    { return "/run/pod/" + c.id }

func (c *claimed) stage() (any, error) {
	return c.NodeStageVolume(c.d.ctx, &csi.NodeStageVolumeRequest{VolumeId: c.id, StagingTargetPath: c.staging(), VolumeCapability: c.as, PublishContext: c.pass, VolumeContext: c.context})
}

func (c *claimed) publishAt(path string, readOnly bool) (any, error) {
	return c.NodePublishVolume(c.d.ctx, &csi.NodePublishVolumeRequest{
		VolumeId: c.id, StagingTargetPath: c.staging(), TargetPath: path, VolumeCapability: c.as, PublishContext: c.pass, Readonly: readOnly,
	})
}

func (c *claimed) unpublishAt(path string) (any, error) {
	return c.NodeUnpublishVolume(c.d.ctx, &csi.NodeUnpublishVolumeRequest{VolumeId: c.id, TargetPath: path})
}

func (c *claimed) unstage() (any, error) {
	return c.NodeUnstageVolume(c.d.ctx, &csi.NodeUnstageVolumeRequest{VolumeId: c.id, StagingTargetPath: c.staging()})
}

// up gives it to a pod.
func (c *claimed) up() *claimed {
	c.d.t.Helper()
	must(c.stage())(c.d.t)
	must(c.publishAt(c.path(), false))(c.d.t)
	return c
}

func (c *claimed) down() {
	c.d.t.Helper()
	must(c.unpublishAt(c.path()))(c.d.t)
	must(c.unstage())(c.d.t)
	c.d.unpublish(c.id, c.name)
}

func (c *claimed) grow(size int64) {
	c.d.t.Helper()
	to := &csi.CapacityRange{RequiredBytes: size}
	must(c.d.ControllerExpandVolume(c.d.ctx, &csi.ControllerExpandVolumeRequest{VolumeId: c.id, CapacityRange: to}))(c.d.t)
	must(c.NodeExpandVolume(c.d.ctx, &csi.NodeExpandVolumeRequest{VolumeId: c.id, VolumePath: c.path(), StagingTargetPath: c.staging(), CapacityRange: to, VolumeCapability: c.as}))(c.d.t)
}

// expectSize allows for what a file system keeps for itself.
func (c *claimed) expectSize(size int64) {
	c.d.t.Helper()
	if got := must(c.NodeGetVolumeStats(c.d.ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: c.id, VolumePath: c.path()}))(c.d.t).Usage[0]; got.Total > size || got.Total < size*3/4 {
		c.d.t.Errorf("%s has %v, and should have about %d bytes", c.id, got, size)
	}
}

// health gives the reasons.
func (c *claimed) health() string {
	c.d.t.Helper()
	var reasons []string
	for _, entry := range must(c.NodeGetVolumeHealth(c.d.ctx, &csi.NodeGetVolumeHealthRequest{VolumeId: c.id, VolumePublishPath: c.path()}))(c.d.t).VolumeHealth.HealthStatuses {
		reasons = append(reasons, entry.Reason)
	}
	return strings.Join(reasons, " ")
}

func (h *host) expectNothing() {
	h.d.t.Helper()
	if left := h.Run(`ls /sys/class/iscsi_session; ls /sys/block | grep -e ^sd -e ^dm || true; iscsiadm -m node 2>/dev/null || true
		grep -e /run/stage -e /run/pod -e /tmp/csi /proc/mounts || true; find /run/pod/* /run/stage/*.* 2>/dev/null || true; grep ^/ /etc/multipath/wwids 2>/dev/null || true`); left != "" {
		h.d.t.Errorf("host %s still has:\n%s", h.name, left)
	}
}
