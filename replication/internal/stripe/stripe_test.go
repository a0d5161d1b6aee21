package stripe

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/token"
)

var must = banktest.Must

// written returns a stripe of random data on n lenders, and one lender more.
func written(t *testing.T, k, n int) (s Stripe, data []byte, lenders []*banktest.Lender, spare *roster.Volunteer) {
	store := &banktest.Store{}
	_, secret, err := token.Issuer{Store: store}.Issue(t.Context(), "", time.Now().Add(time.Hour), nil)
	must(t, err)
	volunteers := roster.New("a", store, func() link.Nodes { return nil }, zap.NewNop())
	for i := range n + 1 {
		l := banktest.NewLender(t, secret, fmt.Sprintf("v%02d", i), 1<<20)
		must(t, l.Join(func(conn net.Conn) { volunteers.Serve(t.Context(), conn) }))
		lenders = append(lenders, l)
	}
	s = Stripe{ID: 1, K: k, Rows: 3, Cell: 100, Hosts: volunteers.Present()[:n:n]}
	s.Cipher, _ = records.Cipher(records.NewKey())
	data = make([]byte, k*s.ShardSize())
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	if failed, err := s.Write(t.Context(), data); failed != 0 || err != nil {
		t.Fatal(failed, err)
	}
	return s, data, lenders, volunteers.Present()[n]
}

func TestAnyKShardsSufficeAndFewerFail(t *testing.T) {
	for seed := range uint64(24) {
		synctest.Test(t, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			k, m := 1+rng.IntN(placement.MaxData), rng.IntN(5)
			s, data, lenders, _ := written(t, k, k+m)
			got := make([]byte, len(data))
			for lost, i := range rng.Perm(k + m)[:m+1] {
				if err := s.ReadAll(t.Context(), got); err != nil || !bytes.Equal(got, data) {
					t.Fatalf("seed %d: %d+%d with %d lost: %v", seed, k, m, lost, err)
				}
				switch rng.IntN(4) {
				case 0:
					lenders[i].Kill()
				case 1:
					lenders[i].Lying.Store(true)
				case 2:
					lenders[i].Paused.Store(true)
				case 3:
					lenders[i].Shelf.SetLimit(0)
				}
			}
			if s.ReadAll(t.Context(), got) == nil {
				t.Fatalf("seed %d: %d+%d was read with %d lost", seed, k, m, m+1)
			}
		})
	}
}

func TestAReadIsOneRequestAndOnlyTheFirstWaitsForAPausedHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, data, lenders, _ := written(t, 4, 6)
		read := func(requests int64, wait time.Duration) {
			t.Helper()
			got, start := make([]byte, s.Cell), time.Now()
			_, err := s.Read(t.Context(), 2, 1, got)
			synctest.Wait()
			for _, l := range lenders {
				requests -= l.Gets.Swap(0)
			}
			if err != nil || !bytes.Equal(got, data[700:800]) || requests != 0 || time.Since(start).Truncate(hedgeTime) != wait {
				t.Fatalf("%v, after %v and with %d requests to spare", err, time.Since(start), requests)
			}
		}
		read(1, 0)
		lenders[2].Paused.Store(true)
		read(5, hedgeTime)
		read(4, 0)
		lenders[2].Paused.Store(false)
		banktest.Pass(time.Second)
		read(1, 0)
	})
}

func TestARebuiltShardServesLikeTheFirst(t *testing.T) {
	for lost := range 3 {
		synctest.Test(t, func(t *testing.T) {
			s, data, lenders, spare := written(t, 2, 3)
			lenders[lost].Kill()
			to := make([]*roster.Volunteer, 3)
			to[lost] = spare
			must(t, s.Copy(t.Context(), to))
			s.Hosts[lost] = spare
			lenders[(lost+1)%3].Kill()
			got := make([]byte, len(data))
			if err := s.ReadAll(t.Context(), got); err != nil || !bytes.Equal(got, data) {
				t.Errorf("after shard %d was rebuilt: %v", lost, err)
			}
		})
	}
}
