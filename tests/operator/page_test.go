package operator

import (
	"encoding/base64"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

var screenshots = flag.String("screenshots", "", "write pictures of the status page to this directory")

// eachLook shows the page at a desktop's width, the least that has tables, and a phone's, light and dark.
func (b *browser) eachLook(check func(look string)) {
	for _, width := range []int{1200, 1030, 360} {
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

// checkLooks also fails on what the browser has complained of so far.
func (b *browser) checkLooks(name string) {
	b.t.Helper()
	b.eachLook(func(look string) {
		if b.eval(`[...document.querySelectorAll("html, section")].every((e) => e.scrollWidth <= e.clientWidth)`) != true {
			b.t.Errorf("%s, %s: something is wider than its place", name, look)
		}
		dark := b.eval(`getComputedStyle(document.body).backgroundColor.match(/\d+/)[0] < 128`)
		if dark != strings.HasPrefix(look, "dark") {
			b.t.Errorf("%s, %s: the background is wrong", name, look)
		}
		b.photograph(name + "-" + look)
	})
	b.emulate(1200, "light")
	if b.eval(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(origin))`) != true || len(b.complaints) > 0 {
		b.t.Errorf("the page loads from outside, or the browser complains: %q", b.complaints)
	}
}

func loginAs(t *testing.T, n *rig.Node, volume, name string) (session *initiator.Session) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		session, err = initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target(volume), Initiator: name})
		return err
	})
	t.Cleanup(func() { _ = session.Close() })
	return session
}

// keepReading reads a block again and again, until the test ends.
func keepReading(t *testing.T, session *initiator.Session) {
	var reader sync.WaitGroup
	t.Cleanup(reader.Wait)
	reader.Go(func() {
		for data := make([]byte, 64<<10); wake.Pause(t.Context(), nil, 20*time.Millisecond); {
			_ = session.Read(t.Context(), data, 0) // the page shows whether it works
		}
	})
}

func TestStatusPageInTrouble(t *testing.T) {
	t.Parallel()
	const hostile = "iqn.2026-12.test:</td><img src=x onerror='window.owned=1'><script>window.owned=1</script>&lt; `cardd volume delete db` "
	b := openBrowser(t)
	image, _ := rig.Image(t, 1, mib)
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "8MiB", "write": "back"}, rig.M{"name": strings.Repeat("long", 15), "size": "1MiB"},
		rig.M{"name": "iso", "backend": image, "read_only": true})
	a := c.Nodes[0]
	a.Cardd("volume", "move", "db", "b", "--pin")
	b.visit(a, "")
	b.await("#health", "healthy")
	b.await("#members", c.Nodes[2].Portal)

	// All that follows shows without a reload.
	name := hostile + strings.Repeat("w", 80)
	keepReading(t, loginAs(t, a, "iso", name))
	b.await("#volumes", hostile)
	if b.eval(`document.querySelector("main img, main script, #volumes code") !== null || "owned" in window`) != false {
		t.Error("an initiator's name became markup")
	}
	message := fmt.Sprintf("%s holds it, and \"x `cardd key rotate` y\" waits; use `cardd volume evict iso`", name)
	if got := b.eval(fmt.Sprintf(`import("./prose.js").then((m) => m.prose(%q).filter((part) => part.nodeName).map((code) => code.textContent).join())`, message)); got != "cardd volume evict iso" {
		t.Errorf("the commands of a message are %q", got)
	}

	const drawn = `[...document.querySelectorAll("#chart g")].map((g) => g.getBBox()).filter((box) => box.width > 0 && box.height > 0)`
	b.until(drawn + ".length > 0")
	a.Signal(syscall.SIGSTOP)
	// The page's own count of its age does not depend on how soon this test looks.
	age := b.eval(`new Promise((done) => new MutationObserver(() => done(document.querySelector("#stale").textContent))
		.observe(document.querySelector("#stale"), {childList: true, subtree: true, characterData: true}))`)
	if !regexp.MustCompile(`^Stale: what you see is [0-5] s old`).MatchString(fmt.Sprint(age)) {
		t.Errorf("a node that hangs gives %q", age)
	}
	b.await("#health", "unreachable")
	a.Signal(syscall.SIGCONT)
	b.until(drawn + ".some((box, i, all) => i > 0 && box.x - all[i-1].x - all[i-1].width > 3)")

	laptop := c.Volunteer("laptop", "16MiB")
	b.await("#accounts", "laptop")
	laptop.Kill()
	b.await("#warnings", "no volunteer is left, since laptop failed; start one with cardd volunteer,")
	b.await("#warnings code", "cardd volunteer")
	laptop = c.Volunteer("laptop", "16MiB")
	a.AwaitVolunteers("laptop") // each node keeps its own account of how a volunteer went
	laptop.Stop()
	b.await("#health", "healthy")

	a.Cardd("volume", "move", "db", "b", "--pin")
	c.Nodes[2].Kill()
	c.Nodes[1].Kill()
	b.await("#warnings > li > p", "the cluster has no quorum")
	b.await("#warnings code", "cardd node recover")
	b.until(`!/node b has|\x60/.test(document.querySelector("#warnings").innerText)`)
	b.press("#warnings summary")
	b.await("#warnings details", "node b has failed")
	b.await("#warnings details", "volume db is waiting")
	b.await("#volumes", "dirty data unknown")
	b.await(`#tiles [data-key="Dirty data"]`, "unknown")
	b.checkLooks("trouble")
	a.Kill()
	b.await("#stale", " s old")
}

func TestStatusPageWithManyVolumes(t *testing.T) {
	t.Parallel()
	b := openBrowser(t)
	image, content := rig.Image(t, 1, 16*mib)
	volumes := []rig.M{{"name": "image", "backend": rig.SharedDisk(t, image, rig.Far).URL, "read_only": true}}
	for i := 1; i < 200; i++ {
		volumes = append(volumes, rig.M{"name": fmt.Sprint("vm", i), "size": "1MiB", "labels": rig.M{"team": []string{"shop", "shopping", "lab"}[i%3]}})
	}
	volumes[177]["attach"] = "exclusive"
	n := rig.New(t, 1, volumes...).Set("backup", s3test.Section(s3test.Directory(t))).Start().Nodes[0]
	n.Cardd("snapshot", "create", "vm177", "monday")
	n.Cardd("backup", "create", "vm177@monday")
	keepReading(t, loginAs(t, n, "vm177", "iqn.2026-12.test:busy"))
	for i := range 7 {
		loginAs(t, n, "vm150", fmt.Sprint("iqn.2026-12.test:guest", i))
	}
	cold := n.Login("image")
	for at := 0; at < len(content); at += 64 << 10 {
		rig.Expect(t, cold, content[at:at+64<<10], int64(at))
	}
	b.emulate(1200, "light")
	b.visit(n, "")
	b.await("#tiles", "% prefetched")
	b.until(`parseFloat(document.querySelector('#sources [data-key=prefetched] [data-label=Share]').innerText) > 0`)

	const firstRow = "#volumes tbody tr"
	b.await("#volumes-note", "1 to 25 of 200")
	for range 8 {
		b.press("#next")
	}
	b.await("#volumes-note", "176 to 200 of 200")
	b.await("#volumes", "vm199")
	b.press(`[data-sort="IOPS"]`)
	b.await(firstRow, "vm177")
	b.checkLooks("many")

	// A volume that becomes busy passes the row of this link.
	b.eval(`window.link = document.querySelectorAll("#volumes td:first-child > a")[9]; window.text = link.textContent;
		link.focus(); getSelection().selectAllChildren(link); scrollTo(0, 600)`)
	keepReading(t, loginAs(t, n, "vm120", "iqn.2026-12.test:late"))
	b.await("#volumes", "vm120")
	if b.eval(`document.activeElement === link && String(getSelection()) === text && scrollY === 600`) != true {
		t.Error("a refresh took the focus, the selection or the scroll position")
	}

	for filter, want := range map[string]string{
		"label:team=shop": "of 66 that", "owner:a online vm19": "of 11 that", "state:offline": "No volume", "127.0.0.1": "of 4 that",
	} {
		b.fill("#filter", filter)
		b.await("#volumes-note", want)
	}
	b.fill("#filter", "guest6")
	b.await(firstRow, "test:guest6")
	b.press(firstRow + " [data-label=Sessions] a")
	b.until(`document.querySelectorAll("#volume [data-key=Sessions] tbody tr").length === 7`)
	b.eval("history.back()")
	b.await("#volumes-note", "of 1 that")
	b.until(`document.activeElement.textContent === "vm150"`)

	b.visit(n, "?anew#volume=vm177")
	b.await("#volume [data-key=Attach]", "exclusive")
	b.await("#volume [data-key=Attach]", n.Volume("vm177").Holder)
	b.await("#volume [data-key=Snapshots]", "monday")
	b.await("#volume [data-key=Backups]", "monday")
	b.until(`document.querySelector("#volume [data-key=IOPS] polygon.read").getBBox().height > 0`)
	b.checkLooks("volume")

	token := strings.TrimSpace(n.Cardd("access", "create", "lab", "--role", "viewer", "--label", "team=lab"))
	n.Stop()
	n.Config["admin"] = rig.M{"listen": n.Admin, "require_token": true}
	n.Start()
	b.await("#health", "needs a token")
	for _, try := range [][3]string{{"wrong", "#login-note", "refuses that token"}, {token, "#volume", "There is no such volume"}} {
		b.fill("#token", try[0])
		b.press("#token")
		b.await(try[1], try[2])
	}
	b.press("#volume a")
	b.await("#volumes-note", "of 66")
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
	b.visit(a, "")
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
