package journal

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// outliveHolders leaves acknowledged data that only the owner has, and ends its term.
func (w *world) outliveHolders() (_ *Keeper, want []byte) {
	j := w.mustOpen(back)
	w.failDisk(backend.ErrNoSpace)
	want = bytes.Repeat(block, 768)
	must(w.t, j.Write(want, 0))
	w.restart("h0")
	w.restart("h1")
	banktest.Pass(time.Second)
	if j.Close() == nil {
		w.t.Fatal("it closed over a full disk")
	}
	w.failDisk(nil)
	return j.keeper, want
}

func TestAnOwnerThatOutlivesItsHoldersLosesNothing(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		w.restart(owner.Name)
		w.diskDelay = 100 * time.Millisecond
		k, want := w.outliveHolders()
		live := map[uint64]bool{}
		if must(t, errors.Join(k.Tidy(t.Context()), k.AddLive(live))); !live[w.record().Remains().Log] {
			t.Error("the sweep would free the owner's copy")
		}
		expect(t, w.mustOpen(back), want, 0)
		if must(t, k.Tidy(t.Context())); w.held() != 0 {
			t.Errorf("%d bytes are still held", w.held())
		}
	})
}

func TestTheOwnersCopyHasTheNewestChanges(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		w.restart(owner.Name)
		j := w.mustOpen(back)
		w.diskDelay = time.Second
		w.failDisk(errFault)
		must(t, j.Write(slices.Concat(block, block), 0))
		banktest.Pass(100 * time.Millisecond) // that write is now on its way to the disk
		must(t, errors.Join(j.Trim(0, 4096), j.Write([]byte("new"), 4096)))
		j.Abandon()
		w.restart("h0")
		w.failDisk(nil)
		expect(t, w.mustOpen(back), slices.Concat(make([]byte, 4096), []byte("new"), block[3:]), 0)
	})
}

func TestPartOfTheOwnersCopyIsNeverReplayed(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		w.restart(owner.Name)
		w.diskDelay = 100 * time.Millisecond
		w.outliveHolders()
		// As if the next owner had come before the last batch.
		remains := w.record().Remains()
		key, err := records.Cipher(remains.Key)
		must(t, err)
		w.restart(owner.Name)
		first := core.Batch{Number: 1, Changes: []core.Extent{{End: 4096, Data: block}}}
		_, err = shelf.Result(w.Call(t.Context(), owner, appendRequest(nil, first, remains.Log, key)))
		must(t, err)
		if _, err := w.open(t.Context(), w.keeper(), back); !errors.Is(err, ErrLost) {
			t.Errorf("the takeover: %v", err)
		}
	})
}
