package owner

import (
	"errors"
	"fmt"
	"testing"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster"
)

type editFunc func(*catalog.Tx) error

func (f editFunc) Apply(tx *catalog.Tx) error { return f(tx) }

func TestEditsThatShareAChangeEachGetTheirOwnOutcome(t *testing.T) {
	c, err := cluster.Start(cluster.Config{Name: "a", DataDir: t.TempDir(), Logger: zap.NewNop()})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	k := NewKeeper(Config{Cluster: c, Logger: zap.NewNop()})
	defer k.tasks.Wait()
	defer k.end()
	if err := <-k.commit(editFunc(func(*catalog.Tx) error { return nil })); err != nil {
		t.Fatal(err)
	}

	const refused, huge = 3, 40
	errRefused, before := errors.New("refused"), c.State().Revision
	var batch []pendingEdit
	for i := range 64 {
		batch = append(batch, pendingEdit{editFunc(func(tx *catalog.Tx) error {
			switch i {
			case refused:
				return errRefused
			case huge:
				tx.PutBlob(fmt.Sprint(i), make([]byte, 4<<20))
			default:
				tx.PutBlob(fmt.Sprint(i), []byte{1})
			}
			return nil
		}), make(chan error, 1)})
	}
	if err := k.commitBatch(batch); err != nil {
		t.Fatal(err)
	}
	for i, edit := range batch {
		want := map[int]error{refused: errRefused, huge: cluster.ErrLargeChange}[i]
		if got, made := <-edit.done, c.State().Blobs[fmt.Sprint(i)] != nil; !errors.Is(got, want) || made != (want == nil) {
			t.Errorf("edit %d: %v, made: %v", i, got, made)
		}
	}
	if changes := c.State().Revision - before; changes > 8 {
		t.Errorf("%d changes", changes)
	}
}
