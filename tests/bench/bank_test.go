package bench

import (
	"bytes"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/banksim"
	"github.com/cardd/cardd/tests/internal/rig"
)

func BenchmarkB10WriteBack(b *testing.B) {
	const size = 64 * mib
	var volumes []rig.M
	var images []string
	for _, mode := range []string{"back", "through"} {
		path, _ := rig.Image(b, 1, size)
		images = append(images, path)
		volumes = append(volumes, rig.M{"name": mode, "backend": rig.SharedDisk(b, path, rig.Far).URL, "write": mode})
	}
	n := rig.Start(b, 3, volumes...).Nodes[0]
	back, through := n.Login("back"), n.Login("through")
	// Each run writes more than may be dirty, so the disk has to keep up.
	writes := load{depth: 1, size: 4 * kib, next: atRandom(4*kib, size), limit: 3 * time.Second, write: true}
	iops := inTurn(func() float64 { return writes.run(b, back).iops() }, func() float64 { return writes.run(b, through).iops() })

	rig.Retry(b, func() error { return back.Flush(b.Context()) })
	stored, err := os.ReadFile(images[0])
	rig.Must(b, err)
	rig.Expect(b, back, stored, 0)
	report(b, "B10", "4 KiB random writes, depth 1, `far`: write-back / write-through", iops[0]/iops[1], atLeast(8),
		"%.0f / %.0f IOPS; %d holders", iops[0], iops[1], len(n.Volume("back").WriteBack.Holders))
}

func BenchmarkBankReads(b *testing.B) {
	const size = 64 * mib
	path, data := rig.Image(b, 1, size)
	disk := rig.SharedDisk(b, path, rig.Far)
	c := rig.New(b, 1, rig.M{"name": "image", "backend": disk.URL, "read_only": true, "prefetch": "off"}).Set("cache", rig.M{"memory": "4MiB"})
	c.Join(1)
	n := c.Start().Nodes[0]
	var last *rig.Process
	for i := range 5 {
		last = c.Volunteer(fmt.Sprint("v", i), "64MiB")
	}
	s := n.Login("image")
	testenv.Eventually(b, func() error {
		_, before := disk.Reads()
		whole(data).run(b, s)
		if _, after := disk.Reads(); after > before {
			return fmt.Errorf("%d bytes still come from the disk", after-before)
		}
		return nil
	})
	reads := func(span int64) outcome {
		return load{depth: 1, size: 4 * kib, next: atRandom(4*kib, span), limit: 2 * time.Second, want: data}.run(b, s)
	}
	_, warmed := disk.Reads()
	micros := inTurn(
		func() float64 { return reads(mib).micros(50) },
		func() float64 { return reads(size).micros(50) },
		func() float64 { return reads(size).micros(99) },
		func() float64 {
			last.Signal(syscall.SIGSTOP)
			defer last.Signal(syscall.SIGCONT)
			return reads(size).micros(99)
		},
	)
	_, total := disk.Reads()
	code := n.Status().Bank.Levels[0]
	report(b, "bank", "4 KiB read, depth 1, median: from a volunteer / local hit", micros[1]/micros[0], atMost(3), "%.0f / %.0f us", micros[1], micros[0])
	report(b, "bank", "The same, 99th percentile: one of 5 volunteers paused / none", micros[3]/micros[2], atMost(3),
		"%.0f / %.0f us; code %d+%d; %d bytes from the disk", micros[3], micros[2], code.DataShards, code.ParityShards, total-warmed)
}

func BenchmarkBankCoding(b *testing.B) {
	const k, m, shardSize = 8, 3, 64 * kib
	// The daemon's options come first; the others turn every vector unit off.
	options := []reedsolomon.Option{
		reedsolomon.WithMaxGoroutines(1), reedsolomon.WithSSE2(false), reedsolomon.WithSSSE3(false), reedsolomon.WithAVX2(false),
		reedsolomon.WithAVX512(false), reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false),
		reedsolomon.WithNEON(false), reedsolomon.WithSVE(false),
	}
	speed := func(options []reedsolomon.Option, lost int) func() float64 {
		coder, err := reedsolomon.New(k, m, options...)
		rig.Must(b, err)
		shards := make([][]byte, k+m)
		for i := range shards {
			shards[i] = rig.Random(uint64(i), shardSize)
		}
		rig.Must(b, coder.Encode(shards))
		work := coder.Encode
		if lost > 0 {
			work = coder.ReconstructData
		}
		return func() float64 {
			stripes, start := 0, time.Now()
			for ; time.Since(start) < 300*time.Millisecond; stripes++ {
				for i := range lost {
					shards[i] = shards[i][:0]
				}
				rig.Must(b, work(shards))
			}
			took := time.Since(start)
			if !bytes.Equal(shards[0], rig.Random(0, shardSize)) {
				b.Fatal("a shard was rebuilt wrong")
			}
			return float64(stripes*k*shardSize) / 1e9 / took.Seconds()
		}
	}
	speeds := inTurn(speed(options[:1], 0), speed(options[:1], m), speed(options, 0))
	report(b, "bank", "Reed-Solomon 8+3 on one core, GB/s of data", speeds[0], noTarget, "rebuilding 3 shards: %.1f GB/s", speeds[1])
	report(b, "bank", "The same: as built / vector code off", speeds[0]/speeds[2], atLeast(2), "%.1f / %.2f GB/s", speeds[0], speeds[2])
}

func BenchmarkBankChurn(b *testing.B) {
	e := banksim.Paper()
	e.Seeds = 20
	outcome, err := banksim.Run(b.Context(), e)
	rig.Must(b, err)
	for _, r := range outcome.Results[:3] {
		report(b, "bank", fmt.Sprintf("The paper's experiment, %d seeds: moves in the order `%s`", e.Seeds, r.Order), r.Moves, noTarget,
			"%.4f%% lost; the paper: %.0f moves, %.2f%% lost", r.LostPercent, r.Paper.Moves, r.Paper.LostPercent)
	}
	reliable, balanced := outcome.Results[2], outcome.Results[3]
	report(b, "bank", "The same: moves of the default / of `reliable`", balanced.Moves/reliable.Moves, atMost(1),
		"%.0f / %.0f; with repair's reads, %.0f / %.0f", balanced.Moves, reliable.Moves, balanced.Traffic, reliable.Traffic)
	report(b, "bank", "The same: percent lost by the default, less that by `reliable`", balanced.LostPercent-reliable.LostPercent, atMost(0),
		"%.4f%% and %.4f%%", balanced.LostPercent, reliable.LostPercent)
	good := outcome.Good.Levels["high"]
	report(b, "bank", "The same: overhead at `high` with good depositors", good.Overhead, atMost(1.5),
		"%.4f%% lost; %.2fx with mixed depositors; the paper: 2x", good.LostPercent, balanced.Levels["high"].Overhead)
}
