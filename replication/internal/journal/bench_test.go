package journal

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/replication/internal/banktest"
)

// instant is a disk and two holders that take no time, which leaves the journal's own cost.
type instant struct {
	backend.Disk
	calls atomic.Int64
}

func (*instant) Size() int64               { return 1 << 30 }
func (*instant) Write([]byte, int64) error { return nil }
func (*instant) Flush() error              { return nil }
func (*instant) Accuse(Holder)             {}
func (*instant) Candidates() []Holder {
	return []Holder{{Name: "a", Domain: "a"}, {Name: "b", Domain: "b"}}
}

func (i *instant) Call(context.Context, Holder, []byte) ([]byte, error) {
	i.calls.Add(1)
	return []byte{0, 0}, nil
}

func BenchmarkWrite(b *testing.B) {
	for _, c := range []struct {
		back  bool
		depth int
	}{{false, 1}, {true, 1}, {true, 32}} {
		b.Run(fmt.Sprintf("back=%v/depth=%d", c.back, c.depth), func(b *testing.B) {
			world := new(instant)
			j, err := NewKeeper(new(banktest.Store), world, owner, "", zap.NewNop()).Open(b.Context(), "v", 1, world, Options{WriteBack: c.back})
			must(b, err)
			b.ReportAllocs()
			var writers sync.WaitGroup
			for writer := range c.depth {
				writers.Go(func() {
					for i := writer; i < b.N; i += c.depth {
						if err := j.Write(block, int64(i%64)*8192); err != nil {
							b.Error(err)
						}
					}
				})
			}
			writers.Wait()
			b.ReportMetric(float64(world.calls.Load())/2/float64(b.N), "batches/op")
			must(b, j.Close())
		})
	}
}
