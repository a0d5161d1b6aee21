package teams

import (
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestAnExportThatFailsHasItsCode(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1)
	n := c.Nodes[0]
	shop, admin := grant(t, n, "shop", "operator", "--label", "team=shop"), grant(t, n, "admin", "admin")
	image, _ := rig.Image(t, 1, 48<<20) // more than the sockets hold
	shop.cardd("volume", "import", "db", image)

	shop.refused("exists", "volume", "export", "db", image)
	shop.refused("invalid", "volume", "export", "db", filepath.Join(t.TempDir(), "absent", "out.img"))
	onNode := filepath.Join(c.Pool, "out.img")
	n.Cardd("volume", "export", "db", onNode)
	admin.refused("exists", "volume", "export", "db", onNode, "--config", n.ConfigPath)

	node, err := client.NewRemote(t.Context(), "http://"+n.Admin, "")
	rig.Must(t, err)
	node.UseToken(shop.token)
	codeAfter := func(meanwhile func()) string {
		err := node.Download(t.Context(), "db", "", func(from transfer.Source) error {
			meanwhile()
			return transfer.WriteFile(filepath.Join(t.TempDir(), "out.img"), "raw", from, func(_, _ int64) error { return nil })
		})
		if err == nil {
			return "none"
		}
		return client.CodeOf(err)
	}
	expectEqual(t, "after a write", codeAfter(func() { rig.Write(t, n.Login("db"), rig.Random(2, 4096), 0) }), "conflict")
	expectEqual(t, "after a revocation", codeAfter(func() { admin.cardd("access", "revoke", "shop") }), "unauthorized")
}
