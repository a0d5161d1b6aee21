package volume

import (
	"bytes"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// sectorMap is a sectorCache of single bytes.
type sectorMap map[int64]byte

func (m sectorMap) ReadCached(p []byte, off int64) bool {
	b, ok := m[off]
	p[0] = b
	return ok
}
func (m sectorMap) Fill(p []byte, off int64) { m[off] = p[0] }
func (m sectorMap) Close()                   {}
func (m sectorMap) Invalidate(off, length int64) {
	for at := range m {
		if off <= at && at < off+length {
			delete(m, at)
		}
	}
}

// Replies are delayed and reordered, recalls are lost, and time passes. A
// holder must still never serve a byte older than the last finished write.
func TestLeasedReadsAreNeverStale(t *testing.T) {
	hits := 0
	rapid.Check(t, func(t *rapid.T) {
		now := time.Hour
		clock := func() time.Duration { return now }
		holder := &leases{now: clock, cache: sectorMap{}}
		var cutOff bool
		owner := &grants{now: clock, revoke: func(_ string, e extents, until time.Duration) {
			if cutOff {
				now = max(now, until)
			} else {
				holder.recall(e)
			}
		}}
		disk := map[int64]byte{}
		var replies []func()
		place := rapid.SampledFrom([]int64{0, 512, extentSize})
		t.Repeat(map[string]func(*rapid.T){
			"forward": func(t *rapid.T) {
				off, asked := place.Draw(t, "off"), holder.request()
				versions, data := owner.grant("b", extentsOf(off, 1), nil), []byte{disk[off]}
				replies = append(replies, func() { holder.accept(asked, 1, versions, data, off) })
			},
			"deliver": func(t *rapid.T) {
				if len(replies) > 0 {
					i := rapid.IntRange(0, len(replies)-1).Draw(t, "reply")
					replies[i]()
					replies = append(replies[:i], replies[i+1:]...)
				}
			},
			"write": func(t *rapid.T) {
				off := place.Draw(t, "off")
				cutOff = rapid.Bool().Draw(t, "cut off")
				owner.beginWrite(extentsOf(off, 1))
				disk[off]++
				owner.endWrite(extentsOf(off, 1))
			},
			"wait": func(t *rapid.T) { now += time.Duration(rapid.IntRange(1, 1200).Draw(t, "ms")) * time.Millisecond },
			"": func(t *rapid.T) {
				for _, off := range []int64{0, 512, extentSize} {
					if got := []byte{0}; holder.ReadCached(got, off) {
						if hits++; !bytes.Equal(got, []byte{disk[off]}) {
							t.Fatalf("read %d at %d, but the disk has %d", got[0], off, disk[off])
						}
					}
				}
			},
		})
	})
	if hits == 0 {
		t.Fatal("no read was ever served under a lease")
	}
}

func TestNoLeaseWhileAWriteRuns(t *testing.T) {
	owner := &grants{now: func() time.Duration { return time.Hour }}
	owner.beginWrite(extents{3, 4})
	if got := owner.grant("b", extents{4, 5}, nil); got != nil {
		t.Fatalf("granted %v over a running write", got)
	}
	if got := owner.grant("b", extents{5, 6}, nil); len(got) != 2 {
		t.Fatalf("granted %v beside a running write, want two leases", got)
	}
}

func TestSecondWriteWaitsForARecallInProgress(t *testing.T) {
	recalling, release := make(chan struct{}), make(chan struct{})
	owner := &grants{now: func() time.Duration { return time.Hour }, revoke: func(string, extents, time.Duration) {
		recalling <- struct{}{}
		<-release
	}}
	owner.grant("b", extents{0, 0}, nil)
	began := make(chan struct{})
	for range 2 {
		go func() {
			owner.beginWrite(extents{0, 0})
			began <- struct{}{}
		}()
		select {
		case <-recalling:
		case <-began:
			t.Fatal("a write began while the holder still had its lease")
		}
	}
	close(release)
	<-began
	<-began
}

func TestLeaseTableIsBounded(t *testing.T) {
	now := time.Hour
	owner := &grants{now: func() time.Duration { return now }}
	for extent := range int64(2 * maxLeases) {
		owner.grant("b", extents{extent, extent}, nil)
	}
	if len(owner.granted) != maxLeases {
		t.Fatalf("%d leases, want %d", len(owner.granted), maxLeases)
	}
	now += 2 * readLease
	if owner.grant("b", extents{-1, -1}, nil) == nil || len(owner.granted) != 1 {
		t.Fatalf("expired leases did not make room: %d left", len(owner.granted))
	}
}
