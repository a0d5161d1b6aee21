// Package csi tests the built cardd-csi against real nodes.
package csi

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/csi/claim"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	mib     = 1 << 20
	chapKey = "0123456789abcdef0123456789abcdef-for-tests"
)

type params = map[string]string

var (
	mounted = capability(csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, "ext4")
	raw     = capability(csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, "block")
	shared  = capability(csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER, "block")
)

func capability(mode csi.VolumeCapability_AccessMode_Mode, kind string, flags ...string) *csi.VolumeCapability {
	c := &csi.VolumeCapability{AccessMode: &csi.VolumeCapability_AccessMode{Mode: mode}}
	if kind == "block" {
		c.AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
	} else {
		c.AccessType = &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{FsType: kind, MountFlags: flags}}
	}
	return c
}

// driver is a controller with the token of a team.
type driver struct {
	csi.ControllerClient
	csi.GroupControllerClient
	*rig.Process
	t       testing.TB
	ctx     context.Context
	cluster *rig.Cluster
	// cardd is the last node, which no test stops.
	cardd                  *rig.Node
	socket, api, tokenFile string
}

func start(t testing.TB, nodes int) *driver {
	t.Helper()
	return driverOf(t, rig.New(t, nodes).Set("backup", s3test.Section(s3test.Directory(t))).Start())
}

func driverOf(t testing.TB, c *rig.Cluster) *driver {
	t.Helper()
	// The path of a socket is short, and a test's own may not be.
	dir, err := os.MkdirTemp("", "csi")
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	// A call waits for a driver that is away.
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
	t.Cleanup(cancel)
	d := &driver{t: t, ctx: ctx, cluster: c, cardd: c.Nodes[len(c.Nodes)-1], socket: filepath.Join(dir, "csi.sock"), tokenFile: filepath.Join(dir, "token")}
	token := d.cardd.Cardd("access", "create", filepath.Base(dir), "--role", "operator", "--label", "cluster=k8s")
	rig.Must(t, os.WriteFile(d.tokenFile, []byte(token), 0o600))
	rig.Must(t, os.WriteFile(filepath.Join(dir, "key"), []byte(chapKey), 0o600))
	for _, n := range c.Nodes {
		d.api = strings.TrimPrefix(d.api+",http://"+n.Admin, ",")
	}
	d.launch()
	link := dial(t, "unix://"+d.socket)
	d.ControllerClient, d.GroupControllerClient = csi.NewControllerClient(link), csi.NewGroupControllerClient(link)
	t.Cleanup(func() {
		if log := d.Log(); strings.Contains(log, strings.TrimSpace(token)) || strings.Contains(log, chapKey) {
			t.Errorf("the log has a secret:\n%s", log)
		}
	})
	return d
}

func (d *driver) launch() {
	dir := filepath.Dir(d.socket)
	d.Process = rig.Spawn(d.t, filepath.Join(dir, "csi.log"), rig.Program(d.t, "./cmd/cardd-csi"),
		"--endpoint", "unix://"+d.socket, "--api", d.api, "--token-file", d.tokenFile, "--chap-key-file", filepath.Join(dir, "key"), "--node-id", "one")
}

func dial(t testing.TB, target string, options ...grpc.DialOption) *grpc.ClientConn {
	quick := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 10e6, MaxDelay: 10e6, Multiplier: 1}, MinConnectTimeout: 120e9}
	link, err := grpc.NewClient(target, append(options,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithConnectParams(quick), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))...)
	rig.Must(t, err)
	t.Cleanup(func() { _ = link.Close() })
	return link
}

// must is used as must(call())(t).
func must[T any](answer T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		rig.Must(t, err)
		return answer
	}
}

// fails is used as fails(call())(t, code, words).
func fails[T any](_ T, err error) func(testing.TB, codes.Code, string) {
	return func(t testing.TB, code codes.Code, words string) {
		t.Helper()
		if status.Code(err) != code || !strings.Contains(err.Error(), words) {
			t.Fatalf("want %v that says %q, got: %v", code, words, err)
		}
	}
}

func request(name string, size int64, c *csi.VolumeCapability, p params) *csi.CreateVolumeRequest {
	return &csi.CreateVolumeRequest{Name: name, CapacityRange: &csi.CapacityRange{RequiredBytes: size}, VolumeCapabilities: []*csi.VolumeCapability{c}, Parameters: p}
}

func from(source string, r *csi.CreateVolumeRequest) *csi.CreateVolumeRequest {
	r.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: source}}}
	if strings.Contains(source, "@") {
		r.VolumeContentSource.Type = &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: source}}
	}
	return r
}

func (d *driver) create(r *csi.CreateVolumeRequest) *csi.Volume {
	d.t.Helper()
	return must(d.CreateVolume(d.ctx, r))(d.t).Volume
}

func (d *driver) delete(volume string) {
	d.t.Helper()
	must(d.DeleteVolume(d.ctx, &csi.DeleteVolumeRequest{VolumeId: volume}))(d.t)
}

func (d *driver) snapshot(volume, name string, p params) *csi.Snapshot {
	d.t.Helper()
	return must(d.CreateSnapshot(d.ctx, &csi.CreateSnapshotRequest{SourceVolumeId: volume, Name: name, Parameters: p}))(d.t).Snapshot
}

func initiatorOf(host string) string { return "iqn.2026-01.test.cardd:" + host }

func nodeID(host string) string { return claim.Host{Name: host, Initiator: initiatorOf(host)}.ID() }

func (d *driver) publish(volume, host string, c *csi.VolumeCapability) (params, error) {
	answer, err := d.ControllerPublishVolume(d.ctx, &csi.ControllerPublishVolumeRequest{VolumeId: volume, NodeId: nodeID(host), VolumeCapability: c})
	return answer.GetPublishContext(), err
}

func (d *driver) unpublish(volume, host string) {
	d.t.Helper()
	must(d.ControllerUnpublishVolume(d.ctx, &csi.ControllerUnpublishVolumeRequest{VolumeId: volume, NodeId: nodeID(host)}))(d.t)
}

// login is what the node service does with a publish context.
func (d *driver) login(volume, host string, context params) (*initiator.Session, error) {
	chap := claim.Key(chapKey).CHAP(must(claim.PassIn(context))(d.t).Ticket)
	session, err := initiator.Dial(d.ctx, d.cardd.Portal, initiator.Options{Target: rig.Target(volume), Initiator: initiatorOf(host), CHAP: &initiator.Credentials{User: chap.User, Secret: chap.Secret}})
	if err == nil {
		d.t.Cleanup(func() { _ = session.Close() })
	}
	return session, err
}

// use publishes a volume for a moment.
func (d *driver) use(volume string, work func(*initiator.Session)) {
	d.t.Helper()
	session := must(d.login(volume, "one", must(d.publish(volume, "one", raw))(d.t)))(d.t)
	work(session)
	rig.Must(d.t, session.Close())
	d.unpublish(volume, "one")
}

// expectNothing waits until no volume, snapshot or backup is left. That of a clone that was cut off goes within 20 s.
func (d *driver) expectNothing() {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		for _, kind := range []string{"volume", "snapshot", "backup"} {
			if left := strings.TrimSpace(d.cardd.Cardd(kind, "list", "--json")); left != "[]" {
				return fmt.Errorf("there is still a %s: %s", kind, left)
			}
		}
		return nil
	})
}
