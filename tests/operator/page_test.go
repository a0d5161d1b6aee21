package operator

import (
	"encoding/base64"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

var screenshots = flag.String("screenshots", "", "write pictures of the status page to this directory")

// eachLook shows the page at a desktop's and a phone's width, light and dark.
func (b *browser) eachLook(check func(look string)) {
	for _, width := range []int{1200, 360} {
		for _, scheme := range []string{"light", "dark"} {
			b.emulate(width, scheme)
			check(fmt.Sprint(scheme, "-", width))
		}
	}
}

func (b *browser) photograph(name string) {
	if *screenshots == "" {
		return
	}
	page := b.call("Page.getLayoutMetrics", rig.M{})["cssContentSize"].(rig.M)
	page["scale"] = 1
	picture, err := base64.StdEncoding.DecodeString(b.call("Page.captureScreenshot", rig.M{"clip": page, "captureBeyondViewport": true})["data"].(string))
	rig.Must(b.t, err)
	rig.Must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	const hostile = `iqn.2026-12.test:</td><img src=x onerror="window.owned=1"><script>window.owned=1</script>&lt;`
	b := openBrowser(t)
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "8MiB"}, rig.M{"name": strings.Repeat("long", 15), "size": "1MiB"})
	a := c.Nodes[0]
	b.call("Page.navigate", rig.M{"url": "http://" + a.Admin + "/"})
	b.await("#health", "healthy")
	b.await("#members", c.Nodes[2].Portal)

	// All that follows shows without a reload.
	session, err := initiator.Dial(t.Context(), a.Portal, initiator.Options{Target: rig.Target("db"), Initiator: hostile + strings.Repeat("w", 120)})
	rig.Must(t, err)
	defer session.Close()
	rig.Expect(t, session, make([]byte, 4*mib), 0)
	b.await("#volumes", hostile)
	b.await("#tiles", "MiB read")
	if b.eval(`document.querySelector("main img, main script") !== null || "owned" in window`) != false {
		t.Error("an initiator's name became markup")
	}
	if b.eval(`[...document.querySelectorAll("#chart polygon")].some((area) => area.getBBox().height > 0)`) != true {
		t.Error("the chart shows no reads")
	}
	c.Volunteer("laptop", "16MiB")
	b.await("#accounts", "laptop")
	c.Nodes[2].Stop()
	b.await("main > :not([hidden], noscript)", "node c has")

	b.eachLook(func(look string) {
		if b.eval(`[...document.querySelectorAll("html, section")].every((e) => e.scrollWidth <= e.clientWidth)`) != true {
			t.Errorf("%s: something is wider than its place", look)
		}
		dark := b.eval(`getComputedStyle(document.body).backgroundColor.match(/\d+/)[0] < 128`)
		if dark != strings.HasPrefix(look, "dark") {
			t.Errorf("%s: the background is wrong", look)
		}
		b.photograph("trouble-" + look)
	})
	if b.eval(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(origin))`) != true || len(b.complaints) > 0 {
		t.Errorf("the page loads from outside, or the browser complains: %q", b.complaints)
	}
	a.Kill()
	b.await("#health", "unreachable")
}

// BenchmarkScreenshots takes docs/status.png, of a cluster under load:
//
//	go test ./tests/operator -run '^$' -bench Screenshots -screenshots DIR
func BenchmarkScreenshots(t *testing.B) {
	const imageSize = 256 * mib
	b := openBrowser(t)
	image, _ := rig.Image(t, 1, imageSize)
	c := rig.New(t, 3, rig.M{"name": "debian", "backend": rig.SharedDisk(t, image, rig.Far).URL, "read_only": true},
		rig.M{"name": "db", "size": "100GiB", "write": "back", "flush": "peers"})
	for _, n := range c.Nodes {
		n.Config["cache"] = rig.M{"memory": "96MiB", "disk": rig.M{"path": n.Name + ".cache", "size": "64MiB"}}
	}
	a := c.Start().Nodes[0]
	b.call("Page.navigate", rig.M{"url": "http://" + a.Admin + "/"})
	var guests sync.WaitGroup
	end := time.Now().Add(40 * time.Second)
	guest := func(n *rig.Node, volume string, step func(*initiator.Session, []byte, int64) error) {
		var s *initiator.Session
		testenv.Eventually(t, func() (err error) {
			s, err = initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target(volume), Initiator: "iqn.1993-08.org.debian:01:" + volume})
			return err
		})
		guests.Go(func() {
			defer s.Close()
			for data := make([]byte, 128<<10); time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
				at := int64(rand.Float64()*rand.Float64()*imageSize) &^ int64(len(data)-1)
				if err := step(s, data, at); err != nil && !rig.Retryable(err) {
					t.Error(err)
					return
				}
			}
		})
	}
	for i, n := range c.Nodes {
		name := fmt.Sprint("vm", i+1)
		n.Cardd("volume", "create", name, "--from", "debian")
		guest(n, name, func(s *initiator.Session, data []byte, at int64) error { return s.Read(t.Context(), data, at) })
	}
	guest(c.Nodes[1], "db", func(s *initiator.Session, data []byte, at int64) error { return s.Write(t.Context(), data[:4096], at) })
	time.Sleep(time.Until(end) - 6*time.Second)
	b.eachLook(b.photograph)
	guests.Wait()
}
