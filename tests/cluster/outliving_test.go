package cluster

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

func TestACloneKeepsItsGuardsWhileItsSourceIsDeleted(t *testing.T) {
	t.Parallel()
	a := rig.New(t, 1).Start().Nodes[0]
	for i := range 20 {
		db, vm := fmt.Sprint("db", i), fmt.Sprint("vm", i)
		a.Cardd("volume", "create", db, "--size", "1MiB", "--allow", "127.0.0.9")
		var cloning sync.WaitGroup
		var err error
		cloning.Go(func() { _, err = a.Try("volume", "create", vm, "--from", db) })
		time.Sleep(time.Duration(i) * time.Millisecond) // to meet each step of the clone
		_, _ = a.Try("volume", "delete", db, "--keep-snapshots", "--yes")
		if cloning.Wait(); err == nil && len(a.Volume(vm).Allow) == 0 {
			t.Fatalf("%s is open to all", vm)
		}
	}
}

func TestADeclaredFileThatACloneHasKeptIsIgnored(t *testing.T) {
	t.Parallel()
	for _, snapshot := range []bool{false, true} {
		t.Run(fmt.Sprint("snapshot=", snapshot), func(t *testing.T) {
			t.Parallel()
			a := rig.New(t, 1, rig.M{"name": "db", "size": "4MiB"}).Start().Nodes[0]
			want := fill(t, a, "db", 1)
			a.Cardd("snapshot", "create", "db", "monday")
			onceDetached(t, a, "volume", "delete", "db", "--keep-snapshots", "--yes")
			a.Cardd("volume", "create", "vm", "--from", "db@monday")
			if snapshot {
				a.Cardd("snapshot", "create", "vm", "s")
			}
			a.Cardd("snapshot", "delete", "db@monday", "--yes")
			a.Stop()
			a.Start()
			awaitLog(t, a, "its backend holds data of other volumes")
			if expectData(t, a, "vm", want); strings.Contains(a.Log(), "locked by another process") {
				t.Error(a.Log())
			}
		})
	}
}
