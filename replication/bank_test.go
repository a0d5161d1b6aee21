package replication

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/shelf"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var must = banktest.Must

const blockSize = 4096

type noNetwork struct{}

func (noNetwork) Call(context.Context, string, []byte, []byte) ([]byte, error) {
	return nil, errors.ErrUnsupported
}

// branch is one node's bank and its lenders, in virtual time.
type branch struct {
	*Bank
	t       *testing.T
	store   banktest.Store
	secret  string
	lenders []*banktest.Lender
}

func withBank(t *testing.T, c Config, test func(t *testing.T, b *branch)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b := &branch{t: t}
		c.Node, c.Network, c.Store = "a", noNetwork{}, &b.store
		var err error
		b.Bank, err = New(c)
		must(t, err)
		t.Cleanup(func() { must(t, b.Close()) })
		test(t, b)
	})
}

func (b *branch) add(count int, memory int64) {
	if b.secret == "" {
		token, err := b.IssueToken(b.t.Context(), "", 0)
		must(b.t, err)
		b.secret = token.Secret
	}
	for range count {
		l := banktest.NewLender(b.t, b.secret, fmt.Sprint("v", len(b.lenders)), memory)
		must(b.t, l.Join(b.ServeGuest))
		b.lenders = append(b.lenders, l)
	}
}

func content(block int64, version uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(block)<<8|version), blockSize/8)
}

func (b *branch) put(first, end int64, version uint64) {
	for block := first; block < end; block++ {
		b.Put(Key{Block: block}, version, content(block, version), "high")
		synctest.Wait()
	}
	banktest.Pass(time.Second)
}

// found counts the blocks that Get finds, and checks them.
func (b *branch) found(first, end int64, version uint64) (count int64) {
	b.t.Helper()
	versions, p := make([]uint64, end-first), make([]byte, (end-first)*blockSize)
	for i := range versions {
		versions[i] = version
	}
	for i, found := range b.Get(b.t.Context(), Key{Block: first}, versions, p) {
		if found {
			if count++; !bytes.Equal(p[i*blockSize:][:blockSize], content(first+int64(i), version)) {
				b.t.Fatalf("block %d is wrong", first+int64(i))
			}
		}
	}
	return count
}

func (b *branch) expectAll(end int64, version uint64) {
	b.t.Helper()
	if found := b.found(0, end, version); found != end {
		b.t.Fatalf("found %d of %d blocks: %+v", found, end, b.Stats())
	}
}

func (b *branch) used() (sum int64) {
	for _, l := range b.lenders {
		sum += l.Shelf.Usage(nil).Used
	}
	return sum
}

func TestStaleBlocksNeverMatchAndAreReclaimed(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(3, 4<<20)
		b.put(0, 256, 1)
		full := b.used()
		if b.found(0, 256, 2) != 0 || b.Has(Key{Term: 1}, 1) || b.Has(Key{Layer: [16]byte{1}}, 1) {
			t.Error("another version, term or layer matches")
		}
		b.put(0, 256, 2)
		b.put(0, 8, 1)
		b.expectAll(256, 2)
		b.Forget(Key{Block: 10}, 246)
		banktest.Pass(time.Second)
		if b.expectAll(10, 2); b.used() > full/10 {
			t.Errorf("10 blocks take %d bytes, and 256 took %d", b.used(), full)
		}
		b.Drop([16]byte{})
		if banktest.Pass(time.Second); b.used() != 0 || b.found(0, 10, 2) != 0 {
			t.Errorf("%d bytes are left", b.used())
		}
		b.config.Store.(*banktest.Store).Lags.Store(true)
		if err := b.DeleteBuffer(t.Context(), "x"); !errors.Is(err, ErrNotFound) {
			t.Errorf("a second delete on a node that lags: %v", err)
		}
	})
}

func TestAFullBankKeepsWhatIsNewOrRead(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(3, 2<<20) // three stripes
		b.put(0, 384, 1)
		b.expectAll(128, 1)
		b.put(384, 640, 1)
		if read, idle, fresh := b.found(0, 128, 1), b.found(128, 384, 1), b.found(384, 640, 1); read != 128 || idle != 0 || fresh != 256 {
			t.Errorf("it kept %d blocks that were read, %d that were not, and %d new ones", read, idle, fresh)
		}
	})
}

func TestALoopLargerThanTheBankIsPartlyKept(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		const stripe, held, loop = 128, 14 * 128, 24 * 128
		b.add(3, 8<<20)
		// As under a node's RAM, a block comes back some time after it was read.
		pass := func(first, end int64) (found int64) {
			for at := first; at < end; at += stripe {
				found += b.found(at, at+stripe, 1)
				evicted := first + (at-first+end-first-2*stripe)%(end-first)
				b.put(evicted, evicted+stripe, 1)
			}
			return found
		}
		b.put(0, loop, 1)
		if found := pass(0, loop); found < held {
			t.Errorf("the second pass found %d blocks, with room for %d", found, held)
		}
		// What that loop left unread makes way for another.
		for range 2 {
			pass(loop, loop+held/2)
		}
		if found := pass(loop, loop+held/2); found != held/2 {
			t.Errorf("the third pass of a new loop found %d of %d blocks", found, held/2)
		}
	})
}

func TestAScanIsKnownByItsBlocksAndNotByTheirOrder(t *testing.T) {
	const stripe, held, total = 128, 14 * 128, 40 * 128
	for name, c := range map[string]struct {
		block func(n int64) int64
		scan  bool
	}{
		"a queue that ends backwards": {func(n int64) int64 { return (n + 5) ^ 0b1111000 }, true},
		"two threads in turn":         {func(n int64) int64 { return n/stripe*stripe + n%2*stripe/2 + n%stripe/2 }, true},
		"scattered blocks":            {func(n int64) int64 { return 2 * n }, false},
	} {
		withBank(t, Config{}, func(t *testing.T, b *branch) {
			b.add(3, 8<<20)
			for n := range int64(total) {
				b.Put(Key{Block: c.block(n)}, 1, content(c.block(n), 1), "high")
				synctest.Wait()
			}
			banktest.Pass(time.Second)
			for n := range int64(held) {
				if b.Has(Key{Block: c.block(n)}, 1) != c.scan || b.Has(Key{Block: c.block(total - 1 - n)}, 1) == c.scan {
					t.Fatalf("%s: it kept the wrong end, %d blocks in", name, n)
				}
			}
		})
	}
}

func TestALiarIsReadAroundAndReplaced(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(5, 4<<20)
		b.put(0, 256, 1)
		b.add(1, 4<<20)
		liar := b.lenders[0]
		liar.Lying.Store(true)
		b.expectAll(256, 1)
		banktest.Pass(time.Second)
		s := b.Status()
		if a := s.Accounts[0]; a.WrongReplies != 1 || a.LossRate != 1 || s.DegradedStripes != 0 || liar.Shelf.Usage(nil).Used != 0 {
			t.Errorf("%+v", s)
		}
		liar.Gets.Store(0)
		if b.expectAll(256, 1); liar.Gets.Load() != 0 {
			t.Error("it is still asked")
		}
	})
}

func TestWaysToRepair(t *testing.T) {
	// Eight stripes of 0.5 MiB; the limiter starts with 2 MiB.
	for repair, degradedAfterASecond := range map[string]int{"immediate": 0, "paced": 3, "access": 8} {
		withBank(t, Config{Repair: repair, RepairBandwidth: 1 << 20}, func(t *testing.T, b *branch) {
			b.add(5, 4<<20)
			b.put(0, 1024, 1)
			b.add(1, 4<<20)
			b.lenders[0].Kill()
			if banktest.Pass(time.Second); b.Status().DegradedStripes != degradedAfterASecond {
				t.Errorf("%s: %d stripes are degraded", repair, b.Status().DegradedStripes)
			}
			b.expectAll(1024, 1)
			if banktest.Pass(5 * time.Second); b.Status().DegradedStripes != 0 {
				t.Errorf("%s: %d stripes stay degraded", repair, b.Status().DegradedStripes)
			}
		})
	}
}

func TestALeavingVolunteerIsEmptiedWhateverTheCap(t *testing.T) {
	withBank(t, Config{Repair: "access", RepairBandwidth: 1}, func(t *testing.T, b *branch) {
		b.add(3, 8<<20)
		b.put(0, 768, 1)
		must(t, b.PutBuffer(t.Context(), "x", "", bytes.NewReader(content(1, 1))))
		b.add(1, 8<<20)
		b.lenders[0].Leaving.Store(true)
		if banktest.Pass(3 * time.Second); b.lenders[0].Shelf.Usage(nil).Used != 0 {
			t.Errorf("it still has %+v", b.lenders[0].Shelf.Usage(nil))
		}
		for _, l := range b.lenders[:3] {
			l.Kill()
		}
		b.expectAll(768, 1)
		if got, err := b.GetBuffer(t.Context(), "x"); !bytes.Equal(got, content(1, 1)) {
			t.Errorf("the buffer: %v", err)
		}
	})
}

func TestAVolunteerThatShrinksCostsNoBlock(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(3, 4<<20)
		b.put(0, 512, 1)
		b.add(1, 4<<20)
		b.lenders[0].Shelf.SetLimit(0)
		banktest.Pass(2 * time.Second)
		b.lenders[1].Kill()
		b.lenders[2].Kill()
		b.expectAll(512, 1)
	})
}

func TestBuffersOfAnySizeComeBackAndLeaveNothing(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(7, 8<<20)
		for _, size := range []int{0, 1, 4095, 1 << 20, 1<<20 + 1} {
			want := bytes.Repeat([]byte("0123456"), size)[:size]
			must(t, b.PutBuffer(t.Context(), "x", "medium", bytes.NewReader(want)))
			if got, err := b.GetBuffer(t.Context(), "x"); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%d bytes: %v", size, err)
			}
		}
		must(t, b.DeleteBuffer(t.Context(), "x"))
		if synctest.Wait(); b.used() != 0 {
			t.Errorf("%d bytes are left", b.used())
		}
		b.config.Store.(*banktest.Store).Lags.Store(true)
		if err := b.DeleteBuffer(t.Context(), "x"); !errors.Is(err, ErrNotFound) {
			t.Errorf("a second delete on a node that lags: %v", err)
		}
	})
}

func TestOnlyOrphansAreSwept(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		b.add(1, 4<<20)
		must(t, b.PutBuffer(t.Context(), "kept", "low", strings.NewReader("kept")))
		before := b.used()
		b.store.Down.Store(true)
		if b.PutBuffer(t.Context(), "orphan", "low", strings.NewReader("orphan")) == nil || b.used() == before {
			t.Fatal("the test made no orphan")
		}
		b.store.Down.Store(false)
		_, _ = b.Serve(t.Context(), "b", shelf.Request{Op: shelf.Append, ID: 1, A: 1, Data: []byte{1}}.Encode(nil), nil)
		banktest.Pass(orphanTime + 2*sweepTime)
		if got, err := b.GetBuffer(t.Context(), "kept"); string(got) != "kept" || b.used() != before || b.Stats().HeldBytes != 0 {
			t.Errorf("%v; %d bytes on the volunteer, %d on the node", err, b.used(), b.Stats().HeldBytes)
		}
	})
}

func fixture(t testing.TB, name string) []byte {
	p, err := os.ReadFile("../tests/fixtures/v1/bank/" + name)
	must(t, err)
	return p
}

// recordKeys has the catalog key of each fixture.
var recordKeys = map[string]string{
	"secret.record": "bank/secret", "token.record": "bank/token/e10a70f1e8220d88", "account.record": "bank/account/v0", "buffer.record": "buffer/x",
	"journal.record": "journal/v",
}

func TestVersion1RecordsAreRead(t *testing.T) {
	withBank(t, Config{}, func(t *testing.T, b *branch) {
		for name, key := range recordKeys {
			b.store.Set(key, fixture(t, name))
		}
		l := banktest.NewLender(t, string(fixture(t, "volunteer.token")), "v0", 1<<20)
		l.Deposit = 7
		l.Shelf.Serve(nil, fixture(t, "buffer.shard"), nil)
		must(t, l.Join(b.ServeGuest))
		got, err := b.GetBuffer(t.Context(), "x")
		if a := b.Status().Accounts[0]; string(got) != "a buffer" || a.PromisesKept != 1 || b.Tokens()[0].Name != "office" {
			t.Errorf("%q, %v, %+v, %+v", got, err, a, b.Tokens())
		}

		b.store.Set("journal/v", append([]byte("2"), fixture(t, "journal.record")[1:]...))
		if _, err := b.Journal(t.Context(), "v", 2, nil, JournalOptions{}); err == nil || !strings.Contains(err.Error(), "newer format") {
			t.Errorf("a later format: %v", err)
		}
	})
}

func FuzzRecords(f *testing.F) {
	for name := range recordKeys {
		f.Add(fixture(f, name))
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		withBank(t, Config{}, func(t *testing.T, b *branch) {
			for _, key := range recordKeys {
				b.store.Set(key, record)
			}
			b.Status()
			b.Tokens()
			if got, _ := b.GetBuffer(t.Context(), "x"); len(got) > 0 {
				t.Errorf("a buffer with no volunteer: %q", got)
			}
			if j, err := b.Journal(t.Context(), "v", 2, memdisk.New(512), JournalOptions{}); err == nil {
				j.Abandon()
			}
		})
	})
}
