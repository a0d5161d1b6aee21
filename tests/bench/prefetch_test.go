package bench

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/internal/tools/replay"
	"github.com/cardd/cardd/tests/internal/rig"
)

// The set-up of the PGMS paper.
const (
	pgmsPage   = 8 * kib
	pgmsFile   = 100 * mib
	pgmsMemory = "32MiB"
	pgmsWork   = 250 * time.Microsecond
)

// narrowPath is the far disk with two requests at a time on each connection, and so for each node.
var narrowPath = rig.Speed{Filters: []string{"--threads=2", "--filter=delay"}, Parameters: rig.Far.Parameters}

func imageOn(disk *rig.Disk, name, prefetch string) rig.M {
	return rig.M{"name": name, "backend": disk.URL, "read_only": true, "prefetch": prefetch}
}

// randomPages lists the offset of each page of a file once.
func randomPages(size int) (pages []int64) {
	for _, i := range rand.Perm(size / pgmsPage) {
		pages = append(pages, int64(i)*pgmsPage)
	}
	return pages
}

func reversePages() []int64 {
	pages := randomPages(pgmsFile)
	slices.Sort(pages)
	slices.Reverse(pages)
	return pages
}

// hotColdPages has 20 phases: 512 pages of a hot 20 MiB, then 256 of a cold 80 MiB, in runs of four.
func hotColdPages() (pages []int64) {
	const hot, group = 20 * mib, 4 * pgmsPage
	visit := func(count int, from, span int64) {
		for range count / 4 {
			off := from + rand.Int64N(span/group)*group
			pages = append(pages, off, off+pgmsPage, off+2*pgmsPage, off+3*pgmsPage)
		}
	}
	for range 20 {
		visit(512, 0, hot)
		visit(256, hot, pgmsFile-hot)
	}
	return pages
}

// A hinter announces pages of the volume "image", or does nothing.
type hinter func(b *testing.B, n *rig.Node, s *initiator.Session, pages []int64)

func noHints(*testing.B, *rig.Node, *initiator.Session, []int64) {}

func hintByAPI(b *testing.B, n *rig.Node, _ *initiator.Session, pages []int64) {
	config, err := conf.Read(n.ConfigPath)
	rig.Must(b, err)
	var hints api.Hints
	for _, off := range pages {
		hints.Ranges = append(hints.Ranges, api.Range{Offset: off, Length: pgmsPage})
	}
	rig.Must(b, client.New(b.Context(), config).Call(b.Context(), http.MethodPost, client.Path("volumes", "image", "hints"), hints, nil))
}

func hintBySCSI(b *testing.B, _ *rig.Node, s *initiator.Session, pages []int64) {
	for _, off := range pages {
		rig.Must(b, s.Prefetch(b.Context(), off, pgmsPage))
	}
}

// A program reads pages one at a time, and computes between them.
type program struct {
	disk  *rig.Disk
	data  []byte
	pages []int64
	moves string // of its last run
}

func newProgram(b *testing.B, speed rig.Speed, pages []int64) *program {
	path, data := rig.Image(b, 9, pgmsFile)
	return &program{disk: rig.SharedDisk(b, path, speed), data: data, pages: pages}
}

// run returns the microseconds for each of the first count pages, hints included, on a cold cluster.
func (p *program) run(b *testing.B, nodes int, prefetch string, hint hinter, count int) float64 {
	c := rig.New(b, nodes, imageOn(p.disk, "image", prefetch)).Set("cache", rig.M{"memory": pgmsMemory}).Start()
	defer killAll(c)
	n := c.Nodes[0]
	s := n.Login("image")
	took := seconds(func() {
		hint(b, n, s, p.pages[:count])
		load{depth: 1, size: pgmsPage, count: int64(count), want: p.data, next: func(i int64) int64 {
			// A sleep would be far longer than asked for.
			for start := time.Now(); time.Since(start) < pgmsWork; {
				continue
			}
			return p.pages[i]
		}}.run(b, s)
	})
	share := func(move string) float64 {
		return 100 * n.Metric(`cardd_prefetch_moved_bytes_total{move="`+move) / float64(count*pgmsPage)
	}
	p.moves = fmt.Sprintf("of the bytes read, disk to local %.0f%%, disk to peer %.0f%%, peer to local %.0f%%; %.0f%% of reads waited for a load, %.0f%% missed",
		share("disk_to_local"), share("disk_to_peer"), share("peer_to_local"),
		100*n.Metric("cardd_cache_read_waits_total")/float64(count), 100*n.Metric("cardd_cache_read_misses_total")/float64(count))
	return 1e6 * took / float64(count)
}

// unhinted takes a sample, which will do for a program that reads no page twice.
func (p *program) unhinted(b *testing.B) func() float64 {
	return func() float64 { return p.run(b, 1, "off", noHints, 300) }
}

func (p *program) speedUp(b *testing.B, what string, goal target, plain func() float64, nodes int, hint hinter) {
	micros := inTurn(plain, func() float64 { return p.run(b, nodes, "auto", hint, len(p.pages)) })
	report(b, "B9", what+": speed-up", micros[0]/micros[1], goal, "%.0f / %.0f us a page; %s", micros[0], micros[1], p.moves)
}

func BenchmarkB9Random(b *testing.B) {
	p := newProgram(b, rig.Far, randomPages(pgmsFile))
	p.speedUp(b, "Random, hinted, 5 nodes", atLeast(10), p.unhinted(b), 5, hintByAPI)
}

func BenchmarkB9RandomBySCSI(b *testing.B) {
	p := newProgram(b, rig.Far, randomPages(pgmsFile))
	p.speedUp(b, "Random, hinted with PRE-FETCH, 5 nodes", atLeast(10), p.unhinted(b), 5, hintBySCSI)
}

func BenchmarkB9Reverse(b *testing.B) {
	p := newProgram(b, rig.Far, reversePages())
	p.speedUp(b, "Reverse, hinted, 5 nodes", atLeast(10), p.unhinted(b), 5, hintByAPI)
	p.speedUp(b, "Reverse, detected with no hints, 1 node", noTarget, p.unhinted(b), 1, noHints)
}

// Hotcold reads pages again, so its unhinted run must be whole. That is too long to repeat.
func BenchmarkB9Hotcold(b *testing.B) {
	p := newProgram(b, rig.Far, hotColdPages())
	plain := p.run(b, 1, "off", noHints, len(p.pages))
	p.speedUp(b, "Hotcold, hinted, 5 nodes", atLeast(10), func() float64 { return plain }, 5, hintByAPI)
}

func BenchmarkB9NarrowPaths(b *testing.B) {
	p := newProgram(b, narrowPath, randomPages(pgmsFile)[:1500])
	plain := inTurn(p.unhinted(b))[0]
	for nodes := 1; nodes <= 5; nodes++ {
		p.speedUp(b, fmt.Sprintf("Random, hinted, two disk requests at a time a node, %d of 5 nodes", nodes), noTarget,
			func() float64 { return plain }, nodes, hintByAPI)
	}
}

// traceCost is what one replay cost. late is the reads that waited for a prefetch in flight.
type traceCost struct{ misses, late, diskBytes float64 }

func replayWithPrefetch(b *testing.B, plan *replay.Plan, prefetch string) traceCost {
	path, _ := memoryImage(b, 0)
	defer os.Remove(path)
	rig.Must(b, os.Truncate(path, (plan.End/mib+1)*mib))
	disk := rig.SharedDisk(b, path, rig.Fast)
	defer disk.Kill()
	c := rig.New(b, 4, rig.M{"name": "db", "backend": disk.URL, "prefetch": prefetch}).Set("cache", rig.M{"memory": "128MiB"}).Start()
	defer killAll(c)
	n := c.Nodes[0]
	_, err := plan.Run(b.Context(), n.Login("db"))
	rig.Must(b, err)
	_, bytes := disk.Reads()
	return traceCost{n.Metric("cardd_cache_read_misses_total"), n.Metric("cardd_cache_read_waits_total"), float64(bytes)}
}

func BenchmarkB8PrefetchOnATrace(b *testing.B) {
	plan, err := replay.Prepare(b.Context(), traceFile(b, "CLOUDPHYSICS"), replay.Options{})
	rig.Must(b, err)
	off, on := replayWithPrefetch(b, plan, "off"), replayWithPrefetch(b, plan, "auto")
	report(b, "B8", "CloudPhysics: reads that miss, prefetch on / off", on.misses/off.misses, atMost(0.333),
		"%.0f / %.0f of %d reads", on.misses, off.misses, plan.Reads)
	report(b, "B8", "The same, with reads that wait for a late prefetch", (on.misses+on.late)/off.misses, noTarget,
		"%.0f more; the replay leaves no time between requests", on.late)
	report(b, "B8", "CloudPhysics: disk bytes, prefetch on / off", on.diskBytes/off.diskBytes, atMost(1.25),
		"%.0f / %.0f MiB", on.diskBytes/mib, off.diskBytes/mib)
}

func BenchmarkPrefetchSequential(b *testing.B) {
	path, data := rig.Image(b, 9, 256*mib)
	for name, speed := range map[string]rig.Speed{"busy": rig.Busy, "far": rig.Far} {
		disk := rig.SharedDisk(b, path, speed)
		took := inTurn(func() float64 {
			output := rig.Run(b, "qemu-img", "bench", "-f", "raw", "-d", "16", "-s", "256K", "-c", fmt.Sprint(len(data)/(256*kib)), disk.URL)
			return lastNumber(b, `completed in ([0-9.]+) seconds`, output)
		}, func() float64 {
			c := rig.Start(b, 1, imageOn(disk, "image", "auto"))
			defer killAll(c)
			l := whole(data)
			l.depth = 1
			return l.run(b, c.Nodes[0].Login("image")).took.Seconds()
		})
		report(b, "prefetch", "Cold sequential 128 KiB reads at depth 1 / the streaming rate of `"+name+"`", took[0]/took[1], atLeast(0.9),
			"%.0f / %.0f MiB/s", 256/took[1], 256/took[0])
	}
}

func BenchmarkPrefetchWaste(b *testing.B) {
	path, data := rig.Image(b, 9, 256*mib)
	disk := rig.SharedDisk(b, path, rig.Fast)
	for _, size := range []int{4 * kib, 64 * kib} {
		c := rig.Start(b, 1, imageOn(disk, "image", "auto"))
		_, before := disk.Reads()
		load{depth: 4, size: size, next: atRandom(size, int64(len(data))), count: 20000, want: data}.run(b, c.Nodes[0].Login("image"))
		_, after := disk.Reads()
		demanded := c.Nodes[0].Metric(`cardd_read_bytes_total{source="disk"}`)
		killAll(c)
		report(b, "prefetch", fmt.Sprintf("Uniform random %d KiB reads: %% of disk bytes that no read asked for", size/kib),
			100*(1-demanded/float64(after-before)), atMost(5), "of %d MiB", (after-before)/mib)
	}
}

// Both volumes lie on one busy disk: nbdkit serves its file under any export name.
func BenchmarkPrefetchNeighbour(b *testing.B) {
	path, data := rig.Image(b, 9, pgmsFile)
	disk := rig.SharedDisk(b, path, rig.Busy)
	beside := func(node int, hint hinter) func() float64 {
		return func() float64 {
			neighbour := imageOn(disk, "neighbour", "auto")
			neighbour["backend"] = disk.URL + "/neighbour"
			c := rig.Start(b, 2, imageOn(disk, "image", "auto"), neighbour)
			defer killAll(c)
			pages, n := randomPages(pgmsFile), c.Nodes[0]
			s, plain := n.Login("image"), c.Nodes[node].Login("neighbour")
			hint(b, n, s, pages)
			done := make(chan error, 1)
			const limit = 2 * time.Second
			go func() {
				_, err := load{depth: 1, size: pgmsPage, next: func(i int64) int64 { return pages[i] }, limit: limit, want: data}.try(b, s)
				done <- err
			}()
			iops := load{depth: 1, size: 4 * kib, next: shuffled(4*kib, pgmsFile), limit: limit, want: data}.run(b, plain).iops()
			rig.Must(b, <-done)
			return iops
		}
	}
	for node, where := range []string{"the same node", "another node"} {
		iops := inTurn(beside(node, noHints), beside(node, hintByAPI))
		report(b, "prefetch", "An unhinted volume on "+where+": IOPS beside a hinted / an unhinted one", iops[1]/iops[0], atLeast(0.9),
			"%.0f / %.0f IOPS", iops[1], iops[0])
	}
}
