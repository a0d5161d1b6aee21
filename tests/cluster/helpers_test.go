// Package cluster tests real cardd processes through real iSCSI sessions.
package cluster

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const mib = 1 << 20

var db = rig.M{"name": "db", "backend": "pool/db.img", "size": "16MiB"}

// pooled is db with its place left to the pool.
var pooled = rig.M{"name": "db", "size": "16MiB"}

func image(path string) rig.M { return rig.M{"name": "image", "backend": path, "read_only": true} }

func awaitOwner(t *testing.T, n *rig.Node, volume string, owners ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		v := n.Volume(volume)
		for _, owner := range owners {
			if v.Owner == owner && v.State == "online" {
				return nil
			}
		}
		return fmt.Errorf("%s is %s at %q (%s), want it online at %v", volume, v.State, v.Owner, v.Reason, owners)
	})
}

func awaitLog(t *testing.T, n *rig.Node, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !strings.Contains(n.Log(), want) {
			return fmt.Errorf("the log of %s lacks %q", n.Name, want)
		}
		return nil
	})
}

// load writes and reads back one block after another, and takes any answer but
// GOOD or a unit attention as a failure.
type load struct {
	t      *testing.T
	rounds atomic.Int64
	cancel context.CancelFunc
	done   chan struct{}
}

func startLoad(t *testing.T, s *initiator.Session, off int64) *load {
	ctx, cancel := context.WithCancel(context.Background())
	l := &load{t: t, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(l.done)
		got := make([]byte, 4096)
		for i := uint64(0); ctx.Err() == nil; i++ {
			want, at := rig.Random(i, len(got)), off+int64(i%64)*512
			err := s.Write(context.Background(), want, at)
			if err == nil {
				err = s.Read(context.Background(), got, at)
			}
			if err != nil || !bytes.Equal(got, want) {
				t.Errorf("round %d under load: error %v, same data %v", i, err, bytes.Equal(got, want))
				return
			}
			l.rounds.Add(1)
		}
	}()
	t.Cleanup(l.stop)
	return l
}

// progress waits until the load has done more rounds.
func (l *load) progress() {
	l.t.Helper()
	want := l.rounds.Load() + 20
	testenv.Eventually(l.t, func() error {
		if l.t.Failed() {
			l.t.FailNow()
		}
		if l.rounds.Load() < want {
			return fmt.Errorf("the load is stuck at round %d", l.rounds.Load())
		}
		return nil
	})
}

func (l *load) stop() {
	l.cancel()
	<-l.done
}

// status runs a command until it is past unit attentions and transitions.
func status(t *testing.T, s *initiator.Session, cdb, out []byte, in int) (result initiator.Result) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		result, err = s.Do(t.Context(), cdb, out, in)
		rig.Must(t, err)
		if rig.Retryable(result.Err()) {
			return result.Err()
		}
		return nil
	})
	return result
}

var (
	testUnitReady = make([]byte, 6)
	readFirst     = []byte{0x28, 8: 1, 9: 0}
	writeFirst    = []byte{0x2a, 8: 1, 9: 0}
)

func expectAttention(t *testing.T, s *initiator.Session, asc, ascq byte) {
	t.Helper()
	for {
		result, err := s.Do(t.Context(), testUnitReady, nil, 0)
		rig.Must(t, err)
		if len(result.Sense) < 14 || result.Sense[2]&0xf != initiator.KeyUnitAttention {
			t.Fatalf("got %v, want the unit attention %02x/%02x", result.Err(), asc, ascq)
		}
		if result.Sense[12] == asc && result.Sense[13] == ascq {
			return
		}
	}
}

// layerFiles lists the pool without cardd's notes.
func layerFiles(c *rig.Cluster) (names []string) {
	entries, _ := os.ReadDir(c.Pool)
	for _, entry := range entries {
		if entry.Name() != ".cardd" {
			names = append(names, entry.Name())
		}
	}
	return names
}

// layerCount is how many layers the pool holds, with or without a volume.
func layerCount(c *rig.Cluster) int {
	if c.Image == "" {
		return len(layerFiles(c))
	}
	return c.Nodes[0].AwaitSoundPool().Layers
}

func awaitLayerCount(t *testing.T, c *rig.Cluster, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := layerCount(c); got != want {
			return fmt.Errorf("the pool has %d layers, want %d", got, want)
		}
		return nil
	})
}

func flush(t *testing.T, s *initiator.Session) {
	t.Helper()
	rig.Retry(t, func() error { return s.Flush(t.Context()) })
}

func trim(t *testing.T, s *initiator.Session, off, length int64) {
	t.Helper()
	rig.Retry(t, func() error { return s.Unmap(t.Context(), off, length) })
}

// remove deletes a volume once its sessions have ended.
func remove(t *testing.T, n *rig.Node, volume string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		_, err := n.Try("volume", "delete", volume, "--yes")
		if err != nil && !strings.Contains(err.Error(), "attached") {
			t.Fatal(err)
		}
		return err
	})
}

// keepReading compares a volume with want again and again, until stop is called.
func keepReading(t *testing.T, s *initiator.Session, want []byte) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var reader sync.WaitGroup
	reader.Go(func() {
		got := make([]byte, 64<<10)
		for off := 0; ctx.Err() == nil; off = (off + 7*len(got)) % len(want) {
			err := s.Read(context.Background(), got, int64(off))
			if !rig.Retryable(err) && (err != nil || !bytes.Equal(got, want[off:][:len(got)])) {
				t.Errorf("a read at %d gave other data, or the error %v", off, err)
				return
			}
			time.Sleep(time.Millisecond) // leaves the processors to the nodes
		}
	})
	stop = func() {
		cancel()
		reader.Wait()
	}
	t.Cleanup(stop)
	return stop
}
