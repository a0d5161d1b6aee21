package cluster

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	page = 8 << 10

	prefetchedBlocks = "cardd_prefetch_blocks_total"
	readMisses       = "cardd_cache_read_misses_total"
)

// slowImage starts nodes that serve random data from a far disk, as the volume "image".
func slowImage(t *testing.T, nodes, size int) (*rig.Cluster, *rig.Disk, []byte) {
	path, data := rig.Image(t, 7, size)
	disk := rig.SharedDisk(t, path, rig.Far)
	return rig.Start(t, nodes, image(disk.URL)), disk, data
}

// scatteredPages picks pages that follow no pattern, and do not touch.
func scatteredPages(seed uint64, size, count int) (offsets []int64) {
	for _, i := range rand.New(rand.NewPCG(seed, 0)).Perm(size / page / 2)[:count] {
		offsets = append(offsets, int64(i)*2*page)
	}
	return offsets
}

func expectPages(t *testing.T, s *initiator.Session, data []byte, offsets []int64) {
	t.Helper()
	for _, off := range offsets {
		rig.Expect(t, s, data[off:off+page], off)
	}
}

func hintFile(t *testing.T, offsets []int64) string {
	var text strings.Builder
	for _, off := range offsets {
		fmt.Fprintln(&text, off, page)
	}
	path := filepath.Join(t.TempDir(), "hints.txt")
	rig.Must(t, os.WriteFile(path, []byte(text.String()), 0o600))
	return path
}

func postHints(t *testing.T, n *rig.Node, volume, body string) (code int, answer string) {
	t.Helper()
	config, err := conf.Read(n.ConfigPath)
	rig.Must(t, err)
	token, err := admin.ReadToken(config)
	rig.Must(t, err)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+n.Admin+"/v1/volumes/"+volume+"/hints", strings.NewReader(body))
	rig.Must(t, err)
	request.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
	response, err := http.DefaultClient.Do(request)
	rig.Must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	rig.Must(t, err)
	return response.StatusCode, string(text)
}

func awaitAtLeast(t *testing.T, n *rig.Node, metric string, want float64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := n.Metric(metric); got < want {
			return fmt.Errorf("%s of node %s is %v, want at least %v", metric, n.Name, got, want)
		}
		return nil
	})
}

// diskBytes is what the disk is asked for while work runs.
func diskBytes(disk *rig.Disk, work func()) int64 {
	_, before := disk.Reads()
	work()
	_, after := disk.Reads()
	return after - before
}

func TestEachSourceOfHintsLoadsBeforeTheRead(t *testing.T) {
	t.Parallel()
	c, disk, data := slowImage(t, 1, 16*mib)
	n := c.Nodes[0]
	n.Cardd("volume", "set", "image", "--prefetch", "off")
	s := n.Login("image")
	sources := []func([]int64){
		func(offsets []int64) { n.Cardd("hint", "image", hintFile(t, offsets)) },
		func(offsets []int64) {
			for _, off := range offsets {
				rig.Must(t, s.Prefetch(t.Context(), off, page))
			}
		},
		func(offsets []int64) {
			var ranges []string
			for _, off := range offsets {
				ranges = append(ranges, fmt.Sprintf(`{"offset": %d, "length": %d}`, off, page))
			}
			if code, answer := postHints(t, n, "image", `{"ranges": [`+strings.Join(ranges, ",")+`]}`); code != http.StatusOK || !strings.Contains(answer, "50") {
				t.Fatalf("the API answered %d: %s", code, answer)
			}
		},
	}
	pages := scatteredPages(1, len(data), 151)
	for i, hint := range sources {
		offsets := pages[i*50:][:50]
		loaded := diskBytes(disk, func() {
			hint(offsets)
			awaitAtLeast(t, n, prefetchedBlocks, float64(i+1)*100)
			expectPages(t, s, data, offsets)
		})
		if misses := n.Metric(readMisses); loaded != 50*page || misses != 0 {
			t.Errorf("source %d: %d bytes from the disk and %v misses, want %d and 0", i, loaded, misses, 50*page)
		}
	}
	if used := n.Metric(`cardd_prefetch_outcomes_total{outcome="used"}`); used != 300 {
		t.Errorf("%v prefetched blocks count as used, want 300", used)
	}

	// Without IMMED, the answer comes when the range is cached, and says so.
	sector := pages[150] / 512
	waiting := []byte{0x34, 4: byte(sector >> 8), 5: byte(sector), 8: page / 512, 9: 0}
	if result := status(t, s, waiting, nil, 0); result.Status != initiator.StatusConditionMet {
		t.Errorf("PRE-FETCH ended with status %#x, want CONDITION MET", result.Status)
	}
	if loaded := diskBytes(disk, func() { expectPages(t, s, data, pages[150:]) }); loaded != 0 {
		t.Errorf("%d bytes were read after CONDITION MET", loaded)
	}
}

func TestBadHintsAreRefusedAndHarmNothing(t *testing.T) {
	t.Parallel()
	c, disk, data := slowImage(t, 1, 4*mib)
	n := c.Nodes[0]
	s := n.Login("image")
	loaded := diskBytes(disk, func() {
		for body, want := range map[string]string{
			`{"ranges": [{"offset": 0, "length": 4096}, {"offset": 4194304, "length": 1}]}`: "range 2",
			`{"ranges": [{"offset": -1, "length": 4096}]}`:                                  "no range",
			`{"ranges": [{"offset": 1, "length": 9223372036854775807}]}`:                    "no range",
			`{"ranges": [{"offset": 0, "extent": 4096}]}`:                                   "extent",
			`{"ranges": [`: "JSON",
			`{"ranges": [` + strings.Repeat(`{"length":1},`, 65536) + `{"length":1}]}`: "65536",
		} {
			if code, answer := postHints(t, n, "image", body); code/100 != 4 || !strings.Contains(answer, want) {
				t.Errorf("%.80s: got %d %s, want a refusal that says %q", body, code, answer, want)
			}
		}
		n.Refuses("hints.txt:2", "hint", "image", hintFile(t, []int64{0, 4 * mib}))
		n.Refuses("nothing", "hint", "nothing", hintFile(t, []int64{0}))
		if err := s.Prefetch(t.Context(), 4*mib, page); err == nil || !strings.Contains(err.Error(), "05/21/00") {
			t.Errorf("PRE-FETCH past the end: %v", err)
		}
	})
	if loaded != 0 {
		t.Errorf("refused hints loaded %d bytes", loaded)
	}

	flood := slices.Repeat(scatteredPages(2, len(data), 200), 1500)
	var queued int
	_, err := fmt.Sscanf(n.Cardd("hint", "image", hintFile(t, flood)), "Queued %d", &queued)
	if err != nil || queued < 1<<18 || queued == len(flood) {
		t.Errorf("%d of %d hints were queued (error %v), want it to stop soon after 262,144", queued, len(flood), err)
	}
	rig.Expect(t, s, data, 0)

	n.Cardd("volume", "set", "image", "--policy", "none")
	n.Refuses("policy none", "hint", "image", hintFile(t, []int64{0}))
}

func TestStreamsAreReadAheadWithoutHints(t *testing.T) {
	t.Parallel()
	c, _, data := slowImage(t, 1, 48*mib)
	n := c.Nodes[0]
	s := n.Login("image")
	var interleaved []int64
	for i := range int64(200) {
		interleaved = append(interleaved, i*page, 16*mib-(i+1)*page, 20*mib+i*9*page+512)
	}
	expectPages(t, s, data, interleaved)
	if misses := n.Metric(readMisses); misses > 120 {
		t.Errorf("%v of 600 reads in three streams missed", misses)
	}

	// What was loaded past the streams' ends is never read.
	n.Cardd("volume", "set", "image", "--prefetch", "off")
	n.Cardd("cache", "drop")
	awaitAtLeast(t, n, `cardd_prefetch_outcomes_total{outcome="wasted"}`, 1)
	before := n.Metric(readMisses)
	for i := range int64(20) {
		expectPages(t, s, data, []int64{40*mib + i*page})
	}
	if misses := n.Metric(readMisses) - before; misses != 20 {
		t.Errorf("with prefetch off, %v of 20 cold reads missed", misses)
	}
}

func TestHintsBeyondTheNodesMemoryWaitAtPeers(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 7, 48*mib)
	disk := rig.SharedDisk(t, path, rig.Far)
	n := rig.New(t, 3, image(disk.URL)).Set("cache", rig.M{"memory": "16MiB"}).Start().Nodes[0]
	s, pages := n.Login("image"), scatteredPages(3, len(data), 3000)
	loaded := diskBytes(disk, func() {
		n.Cardd("hint", "image", hintFile(t, pages))
		awaitAtLeast(t, n, `cardd_prefetch_moved_bytes_total{move="disk_to_peer"}`, mib)
		expectPages(t, s, data, pages)
	})
	if want := int64(len(pages) * page); loaded > want*5/4 {
		t.Errorf("the disk was read for %d bytes, to serve %d", loaded, want)
	}
	if n.Metric(`cardd_prefetch_moved_bytes_total{move="peer_to_local"}`) == 0 {
		t.Error("nothing was prefetched from a peer")
	}
}

func TestHintsNeverBringBackOverwrittenData(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 7, 4*mib)
	// Only reads are slow, so that writes overtake them.
	disk := rig.SharedDisk(t, path, rig.Speed{Filters: []string{"--threads=64", "--filter=delay"}, Parameters: []string{"rdelay=5ms"}})
	c := rig.Start(t, 3, rig.M{"name": "db", "backend": disk.URL})
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "a", "--pin")
	writer, hinter, pages := a.Login("db"), b.Login("db"), scatteredPages(4, len(data), 100)
	for round := range uint64(3) {
		a.Cardd("cache", "drop")
		for i, off := range pages {
			rig.Retry(t, func() error { return hinter.Prefetch(t.Context(), off, page) })
			fresh := rig.Random(round<<16+uint64(i), 3*512)
			rig.Write(t, writer, fresh, off+3584)
			copy(data[off+3584:], fresh)
		}
		expectPages(t, hinter, data, pages)
		expectPages(t, writer, data, pages)
	}
	if a.Metric("cardd_prefetch_disk_bytes_total") == 0 {
		t.Error("the hints did not reach the owner")
	}
}

func TestHintsFollowAVolumeThatMoves(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 7, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Far)
	c := rig.Start(t, 2, rig.M{"name": "db", "backend": disk.URL, "prefetch": "off", "policy": "local"})
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "a")
	pages := scatteredPages(6, len(data), 50)
	b.Cardd("hint", "db", hintFile(t, pages))
	b.Cardd("volume", "move", "db", "b")
	awaitAtLeast(t, b, prefetchedBlocks, 100)
	expectPages(t, b.Login("db"), data, pages)
	if misses := b.Metric(readMisses); misses != 0 {
		t.Errorf("%v hinted reads missed at the new owner", misses)
	}
}

func TestBootProfileServesLaterClones(t *testing.T) {
	t.Parallel()
	c, disk, data := slowImage(t, 2, 32*mib)
	a, b := c.Nodes[0], c.Nodes[1]
	boot := scatteredPages(5, len(data), 100)
	a.Cardd("volume", "create", "first", "--from", "image")
	a.Refuses("no boot profile", "warm", "first", "--profile")
	record := func(clone string, pages []int64) {
		expectPages(t, a.Login(clone), data, pages)
		testenv.Eventually(t, func() error {
			answer, err := b.Try("warm", "image", "--profile", "--json")
			if err == nil && !strings.Contains(answer, fmt.Sprint(len(pages)*page)) {
				err = fmt.Errorf("the profile is not whole yet: %s", answer)
			}
			return err
		})
	}
	// A clone that is only probed must not keep the profile from the first that boots.
	a.Cardd("volume", "create", "probed", "--from", "image")
	record("probed", boot[:2])
	record("first", boot)

	// After one read, the rest of the boot leaves the disk unasked.
	bootClone := func(name string) {
		a.Cardd("volume", "create", name, "--from", "image")
		s, before := b.Login(name), b.Metric("cardd_prefetch_disk_bytes_total")
		expectPages(t, s, data, boot[:1])
		awaitAtLeast(t, b, "cardd_prefetch_disk_bytes_total", before+float64((len(boot)-1)*page))
		if loaded := diskBytes(disk, func() { expectPages(t, s, data, boot) }); loaded > 10*page {
			t.Errorf("clone %s read %d bytes of its boot again", name, loaded)
		}
	}
	a.Cardd("cache", "drop")
	bootClone("second")
	a.Kill()
	b.Kill()
	c.Start()
	bootClone("third")
}

func TestWarmLoadsEachBlockOnce(t *testing.T) {
	t.Parallel()
	c, disk, data := slowImage(t, 3, 24*mib)
	a, b := c.Nodes[0], c.Nodes[1]
	a.Refuses("do not lie within", "warm", "image", "--offset", "20MiB", "--length", "5MiB")
	if loaded := diskBytes(disk, func() { a.Cardd("warm", "image", "--offset", "4MiB", "--length", "2MiB") }); loaded != 2*mib {
		t.Errorf("warming 2 MiB read %d bytes", loaded)
	}
	if loaded := diskBytes(disk, func() { b.Cardd("warm", "image") }); loaded != 22*mib {
		t.Errorf("warming the other 22 MiB read %d bytes", loaded)
	}
	for _, n := range c.Nodes {
		if held := n.Metric(`cardd_cache_used_bytes{tier="ram"}`); held < 2*mib || held > 16*mib {
			t.Errorf("node %s holds %v bytes, want about a third", n.Name, held)
		}
	}
	if loaded := diskBytes(disk, func() { rig.Expect(t, c.Nodes[2].Login("image"), data, 0) }); loaded > mib {
		t.Errorf("reading the warm image read %d bytes", loaded)
	}
}

func TestWarmStopsWhenInterrupted(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "huge.img")
	rig.Must(t, os.WriteFile(path, nil, 0o600))
	rig.Must(t, os.Truncate(path, 1<<40))
	disk := rig.SharedDisk(t, path, rig.Busy)
	c := rig.Start(t, 2, rig.M{"name": "db", "backend": disk.URL})
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "a", "--pin")
	warm := rig.Spawn(t, path+".log", b.Binary, "warm", "db", "--config", b.ConfigPath)
	awaitAtLeast(t, a, "cardd_prefetch_disk_bytes_total", mib)
	warm.Signal(syscall.SIGINT)
	if code := warm.ExitCode(); code == 0 {
		t.Errorf("an interrupted warm exits with 0: %s", warm.Log())
	}
	// The disk serves one request at a time, so a warm that went on would show between these reads.
	s, off, zeros := a.Login("db"), int64(1<<39), make([]byte, page)
	a.Cardd("volume", "set", "db", "--prefetch", "off")
	testenv.Eventually(t, func() error {
		if loaded := diskBytes(disk, func() {
			for range 10 {
				off += mib
				rig.Expect(t, s, zeros, off)
			}
		}); loaded != 10*page {
			return fmt.Errorf("the disk still served %d bytes", loaded)
		}
		return nil
	})
}
