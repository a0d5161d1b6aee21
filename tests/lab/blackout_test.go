package lab

import (
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const ledgerBlocks = 32

// ledger writes the numbers from 1 on to its blocks in turn, and flushes after every third.
type ledger struct {
	*volume
	// place is the offset of an entry.
	place         func(number int64) int64
	sent, flushed atomic.Int64
}

func entry(number int64) []byte { return rig.Random(uint64(number), blockSize) }

func (g *ledger) write(ctx context.Context, n *rig.Node) {
	p := &paths{nodes: []*rig.Node{n}, volume: g.name}
	defer p.close()
	for {
		number := g.sent.Add(1)
		if p.do(ctx, func(ctx context.Context, s *initiator.Session) error {
			return s.Write(ctx, entry(number), g.place(number))
		}) != nil {
			return
		}
		if number%3 == 0 && p.do(ctx, func(ctx context.Context, s *initiator.Session) error { return s.Flush(ctx) }) == nil {
			g.flushed.Store(number)
		}
	}
}

// awaitFlushes waits until each ledger has flushed that many more entries.
func awaitFlushes(t *testing.T, ledgers []*ledger, count int64) {
	t.Helper()
	for _, g := range ledgers {
		wanted := g.flushed.Load() + count
		await(t, func() error {
			if g.flushed.Load() < wanted {
				return fmt.Errorf("%s has flushed %d writes", g.name, g.flushed.Load())
			}
			return nil
		})
	}
}

// check returns what the volume holds, which must be each block's last flushed entry or a later one.
func (g *ledger) check(t *testing.T, n *rig.Node) []byte {
	t.Helper()
	session, got := login(t, n, g.name), make([]byte, ledgerBlocks*blockSize)
	rig.Retry(t, func() error { return session.Read(t.Context(), got, 0) })
	for number := g.flushed.Load() - ledgerBlocks + 1; number <= g.flushed.Load(); number++ {
		later := number
		for later <= g.sent.Load() && !bytes.Equal(got[number%ledgerBlocks*blockSize:][:blockSize], entry(later)) {
			later += ledgerBlocks
		}
		if later > g.sent.Load() {
			t.Errorf("%s: write %d was flushed, and is lost", g.name, number)
		}
	}
	return got
}

// everyMachineLosesPower cuts the storage off first, so that the last flushed writes are only in the journals.
func everyMachineLosesPower(t *testing.T, l *lab) {
	on := chosen(t, storages...)
	l.begin(t, l.hosts...)
	c := l.newCluster(t, on...).start(t)
	for _, v := range c.volumes {
		c.nodes[1].Cardd("volume", "set", v.name, "--write", "back", "--flush", "journal")
	}
	c.awaitVolumes(t, "journaled", func(_ *volume, got api.Volume) bool { return got.WriteBack != nil && got.WriteBack.Tolerance == 1 })

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var writing sync.WaitGroup
	var ledgers []*ledger
	for _, v := range c.volumes {
		g := &ledger{volume: v, place: func(number int64) int64 { return number % ledgerBlocks * blockSize }}
		ledgers = append(ledgers, g)
		writing.Go(func() { g.write(ctx, c.nodes[0]) })
	}
	awaitFlushes(t, ledgers, 2*ledgerBlocks)
	l.server.powerOff()
	awaitFlushes(t, ledgers, 6)
	for _, m := range l.hosts {
		m.powerOff()
	}
	stop()
	writing.Wait()

	l.begin(t, l.hosts...)
	before := map[string]string{}
	for _, g := range ledgers {
		before[g.name] = l.server.run(t, "dd if=%s bs=%d count=1 iflag=direct status=none | md5sum", g.stored, ledgerBlocks*blockSize)
	}
	booted := time.Now()
	for _, m := range l.hosts {
		m.run(t, "serve %s", c.dir)
	}
	c.awaitHealth(t)
	t.Logf("the volumes were back %v after the nodes started", time.Since(booted).Round(time.Second))
	for _, g := range ledgers {
		got := g.check(t, c.nodes[1])
		if strings.HasPrefix(before[g.name], fmt.Sprintf("%x", md5.Sum(got))) {
			t.Errorf("%s: the storage had every write, so the journal was not needed", g.name)
		}
		c.awaitVolumes(t, "drained", func(_ *volume, got api.Volume) bool {
			return got.WriteBack != nil && !got.WriteBack.Unknown && got.WriteBack.DirtyBytes == 0
		})
		c.expectStored(t, g.volume, got)
		t.Logf("%s: all %d flushed writes are there", g.name, g.flushed.Load())
	}
}
