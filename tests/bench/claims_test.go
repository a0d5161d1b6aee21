package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// BenchmarkClaims makes the calls of Kubernetes' provisioner.
func BenchmarkClaims(b *testing.B) {
	const count = 100
	for _, kind := range []rig.PoolKind{rig.Directory, rig.File} {
		c := rig.New(b, 3).On(kind).Start()
		socket, token := filepath.Join(c.Dir, "csi.sock"), filepath.Join(c.Dir, "token")
		rig.Must(b, os.WriteFile(token, []byte(c.Nodes[0].Cardd("access", "create", "k8s", "--role", "operator", "--label", "cluster=k8s")), 0o600))
		driver := rig.Spawn(b, filepath.Join(c.Dir, "csi.log"), rig.Program(b, "./cmd/cardd-csi"), "--endpoint", "unix://"+socket, "--api", "http://"+c.Nodes[0].Admin, "--token-file", token)
		testenv.Eventually(b, func() error {
			_, err := os.Stat(socket)
			return err
		})
		link, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
		rig.Must(b, err)
		controller := csi.NewControllerClient(link)
		claimAll := func(prefix string, source *csi.VolumeContentSource) float64 {
			return seconds(func() {
				var claims errgroup.Group
				for i := range count {
					claims.Go(func() error {
						_, err := controller.CreateVolume(b.Context(), &csi.CreateVolumeRequest{
							Name: fmt.Sprint(prefix, i), CapacityRange: &csi.CapacityRange{RequiredBytes: 10 << 30}, VolumeContentSource: source,
							VolumeCapabilities: []*csi.VolumeCapability{{
								AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{}},
								AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
							}},
						})
						return err
					})
				}
				rig.Must(b, claims.Wait())
			})
		}
		report(b, "CSI", fmt.Sprint("Seconds for 100 claims at once, ", kind), claimAll("empty-", nil), atMost(10), "three nodes")
		c.Nodes[0].Cardd("snapshot", "create", "empty-0", "golden")
		golden := &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: "empty-0@golden"}}}
		report(b, "CSI", fmt.Sprint("Seconds for 100 claims of one snapshot at once, ", kind), claimAll("restored-", golden), atMost(10), "three nodes")
		rig.Must(b, link.Close())
		driver.Stop()
		for _, n := range c.Nodes {
			n.Kill()
		}
	}
}
