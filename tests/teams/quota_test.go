package teams

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestEveryWayOfGrowingIsLimited(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 2).On(kind).Set("backup", s3test.Section(s3test.Directory(t))).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		admin, shop := grant(t, a, "admin", "admin"), grant(t, a, "shop", "operator", "--label", "team=shop").at(b)
		shop.cardd("volume", "create", "db", "--size", "4MiB")
		shop.cardd("volume", "move", "db", "a", "--pin")
		shop.cardd("snapshot", "create", "db@monday")
		shop.cardd("backup", "create", "db@monday")
		expectFull := func(code string) {
			t.Helper()
			shop.refused(code, "volume", "create", "new", "--size", "4MiB")
			shop.refused(code, "volume", "create", "new", "--from", "db")
			shop.refused(code, "volume", "resize", "db", "8MiB")
			shop.refused(code, "backup", "restore", "db@monday", "new")
			shop.expect(code, "POST /v1/volumes/new/import", `{"raw_length": 4194304}`+"\n") // with none of its data
			shop.cardd("volume", "create", "db", "--size", "4MiB")
			shop.cardd("volume", "set", "db", "--iops", "1000")
			shop.cardd("volume", "rollback", "db@monday", "--yes")
			expectEqual(t, "snapshots", names(t, shop.cardd("snapshot", "list")), "monday")
		}
		admin.cardd("pool", "limit", fmt.Sprint(6<<20/float64(a.PoolSpace().Size)))
		expectFull("pool_limit")
		admin.cardd("pool", "limit", "off")
		admin.cardd("quota", "set", "team=shop", "--size", "6MiB")
		expectFull("quota")
		admin.cardd("volume", "create", "plain", "--size", "4MiB")
		admin.refused("quota", "volume", "set", "plain", "--label", "team=shop")

		// A declared volume waits for room.
		a.Config["volumes"] = []rig.M{{"name": "declared", "size": "4MiB", "labels": rig.M{"team": "shop"}}}
		a.Reload()
		testenv.Eventually(t, func() error {
			if warnings := strings.Join(a.Status().Warnings, "\n"); !strings.Contains(warnings, "quota of team=shop") {
				return fmt.Errorf("the warnings are %q", warnings)
			}
			return nil
		})
		admin.cardd("quota", "set", "team=shop", "--size", "none", "--volumes", "5")
		testenv.Eventually(t, func() error {
			_, err := shop.run("volume", "show", "declared")
			return err
		})

		// Each round asks through both nodes at once for more than there is.
		race := func(ask func(i int) (route, body string)) api.Quota {
			var all sync.WaitGroup
			for i := range 8 {
				all.Go(func() {
					if code := shop.at(c.Nodes[i%2]).code(ask(i)); code != "" && code != "quota" {
						t.Errorf("request %d: %s", i, code)
					}
				})
			}
			all.Wait()
			return decode[[]api.Quota](t, shop.cardd("quota", "list"))[0]
		}
		use := race(func(i int) (string, string) {
			return "POST /v1/volumes", fmt.Sprintf(`{"name": "v%d", "size": "4MiB"}`, i)
		})
		expectEqual(t, "volumes", use.UsedVolumes, 5)
		admin.cardd("quota", "set", "team=shop", "--size", "28MiB")
		volumes := strings.Fields(names(t, shop.cardd("volume", "list")))
		use = race(func(i int) (string, string) {
			return "POST /v1/volumes/" + volumes[i%5] + "/resize", `{"size": "8MiB"}`
		})
		expectEqual(t, "bytes", use.UsedSize, 28<<20)
		for _, v := range decode[[]api.Volume](t, shop.cardd("volume", "list")) {
			session, data := b.Login(v.Name), rig.Random(1, 4096)
			rig.Write(t, session, data, v.Size-4096)
			rig.Expect(t, session, data, v.Size-4096)
		}
		shop.refused("attached", "volume", "delete", "db", "--yes")
		admin.cardd("quota", "delete", "team=shop")
		admin.refused("not_found", "quota", "delete", "team=shop")
		shop.cardd("volume", "create", "more", "--size", "4MiB")
		if found := a.AwaitSoundPool(); len(found.Orphans) > 0 {
			t.Errorf("refusals have left %v", found.Orphans)
		}
	}, rig.NBD)
}

func TestWaysOfGrowingRaceForOneQuota(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2).Set("backup", s3test.Section(s3test.Directory(t))).Start()
	admin := grant(t, c.Nodes[0], "admin", "admin")
	admin.cardd("volume", "create", "db", "--size", "1MiB", "--label", "team=shop")
	admin.cardd("snapshot", "create", "db@monday")
	admin.cardd("backup", "create", "db@monday")
	admin.cardd("quota", "set", "team=shop", "--size", "6MiB")
	const labels = `"labels": {"team": "shop"}`
	var asks []func() string
	for i, n := range c.Nodes {
		admin.cardd("volume", "create", fmt.Sprint("plain", i), "--size", "1MiB")
		admin.cardd("volume", "create", fmt.Sprint("small", i), "--size", "1MiB", "--label", "team=shop")
		for _, ask := range [][2]string{ // each adds 1 MiB
			{"POST /v1/volumes", `{"name": "new#", "size": "1MiB", ` + labels + `}`},
			{"POST /v1/volumes", `{"name": "clone#", "from": "db"}`},
			{"POST /v1/volumes/import#/import", `{"raw_length": 1, "size": "1MiB", ` + labels + "}\nx"},
			{"POST /v1/backups/db/monday/restore", `{"name": "back#"}`},
			{"POST /v1/volumes/small#/resize", `{"size": "2MiB"}`},
			{"PATCH /v1/volumes/plain#", `{` + labels + `}`},
		} {
			number := strings.NewReplacer("#", fmt.Sprint(i))
			asks = append(asks, func() string { return admin.at(n).code(number.Replace(ask[0]), number.Replace(ask[1])) })
		}
	}
	codes := make([]string, len(asks))
	var all sync.WaitGroup
	for i, ask := range asks {
		all.Go(func() { codes[i] = ask() })
	}
	all.Wait()
	slices.Sort(codes)
	expectEqual(t, "the codes", strings.Join(codes, ","), ",,"+strings.Repeat(",quota", len(asks)-3))
	expectEqual(t, "bytes", decode[[]api.Quota](t, admin.cardd("quota", "list"))[0].UsedSize, 6<<20)
}
