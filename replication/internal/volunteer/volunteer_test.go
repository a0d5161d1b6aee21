package volunteer

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/shelf"
)

func TestItShrinksUnderPressureAndGrowsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const mib, total = 1 << 20, 100 << 20
		var v *Volunteer
		var others atomic.Int64
		v, err := New(Config{Memory: 8 * mib, Log: zap.NewNop(), HostMemory: func() (hostmem.Memory, error) {
			return hostmem.Memory{Total: total, Available: total - others.Load() - v.shelf.Usage(nil).Used}, nil
		}})
		banktest.Must(t, err)
		ctx, stop := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() { ended <- v.Run(ctx) }()
		tenant := v.shelf.Admit()
		for id := range uint64(8) {
			v.shelf.Serve(tenant, shelf.Request{Op: shelf.Put, Lasting: id == 0, ID: id, Data: make([]byte, mib)}.Encode(nil), nil)
		}
		for _, step := range []struct{ others, lending, used int64 }{{50, 8, 8}, {86, 3, 3}, {95, 0, 1}, {10, 8, 1}} {
			others.Store(step.others * mib)
			banktest.Pass(time.Second)
			if s := v.Status(); s.Lending/mib != step.lending || s.Used/mib != step.used {
				t.Errorf("want %+v MiB, got %+v", step, s)
			}
		}
		stop()
		banktest.Must(t, <-ended)
	})
}
