package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	probeFile, probeSize = "probe", 64 << 10
	// scrubEvery is the number of probes from one check of raft.db to the next.
	scrubEvery = 12
	// maxLogBytes is where the log gives way to a snapshot, however few its entries.
	maxLogBytes = 16 << 20
)

// disk is the health of the data directory.
type disk struct {
	probed atomic.Pointer[error]
	// yielding is set while this node is unfit to lead, and the others can do without it.
	yielding atomic.Bool
}

// stuck says why Raft cannot write.
func (c *Cluster) stuck() error { return c.store.db.Stuck(diskPatience) }

// diskFault says what is wrong with the data directory.
func (c *Cluster) diskFault() error {
	err := c.stuck()
	if probed := c.disk.probed.Load(); err == nil && probed != nil {
		err = *probed
	}
	if err == nil {
		return nil
	}
	return fmt.Errorf("the data_dir %s is full or failing (%w); free some space there, or mend its disk", c.config.DataDir, err)
}

func (c *Cluster) unfit() bool { return c.diskFault() != nil || c.replica.err() != nil }

// probeDisk notices a data directory that is full or hung while nothing writes to it.
func (c *Cluster) probeDisk(ctx context.Context) {
	var running atomic.Bool
	for round := 1; wake.Pause(ctx, nil, c.timing.probe); round++ {
		if running.Swap(true) {
			continue
		}
		// A sync may wait long behind other programs' writes.
		err := stall.Do(c.store.dir, max(diskPatience, 2*c.timing.probe), func() error {
			defer running.Store(false)
			return c.probeOnce(round%scrubEvery == 0)
		})
		c.disk.probed.Store(&err)
	}
}

func (c *Cluster) probeOnce(scrub bool) error {
	rewritten, err := c.store.db.Maintain(scrub)
	if rewritten {
		c.log.Warn("a file was damaged, and is written anew from memory", zap.String("file", c.store.path(dbFile)))
	}
	if err != nil {
		return err
	}
	if latest := c.store.snapshots.latest.Load(); scrub && latest != nil {
		if _, data, err := c.store.snapshots.Open(latest.ID); err == nil {
			data.Close()
		}
	}
	file, err := os.OpenFile(c.store.path(probeFile), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(make([]byte, probeSize))
	return errors.Join(err, file.Sync(), file.Close())
}

// giveWay keeps this node from leading while it is unfit. Raft cannot pass
// leadership on without its disk, so the node falls silent, and is replaced.
// Where no other could be elected it stays, and goes on granting leases.
func (c *Cluster) giveWay(ctx context.Context) {
	for wake.Pause(ctx, nil, c.timing.Renew) {
		yielding := c.unfit() && c.othersCanLead(ctx)
		if c.disk.yielding.Swap(yielding) != yielding {
			if yielding {
				c.log.Warn("this node leaves the lead to others", zap.Error(errors.Join(c.diskFault(), c.replica.err())))
			}
			c.changed.Fire()
		}
	}
}

func (c *Cluster) othersCanLead(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, c.timing.election)
	defer cancel()
	voters := c.voters()
	var fit atomic.Int64
	var asking sync.WaitGroup
	for _, voter := range voters {
		asking.Go(func() {
			if reply, err := c.ask(ctx, string(voter.Address), request{Op: opRaftTerm}); err == nil && !reply.Unfit && reply.Instance == string(voter.ID) {
				fit.Add(1)
			}
		})
	}
	asking.Wait()
	return int(fit.Load()) > len(voters)/2
}

// compactLog takes a snapshot when Raft's own count of entries would not: the
// log is large, the snapshot is damaged, or entries without a checksum remain.
func (c *Cluster) compactLog(ctx context.Context) {
	db, snapshots := c.store.db, c.store.snapshots
	summed := false
	for wake.Pause(ctx, nil, c.timing.election) {
		first, last, size := db.Extent()
		unsummed := false
		if !summed && c.State().Upgraded() {
			for index := first; index <= last && !unsummed; index++ {
				var entry raft.Log
				unsummed = db.GetLog(index, &entry) == nil && len(changeIn(&entry)) > 1 && changeIn(&entry)[1] == 1
			}
			summed = !unsummed
		}
		limit := cmp.Or(c.config.logLimit, maxLogBytes)
		if latest := snapshots.latest.Load(); latest != nil {
			limit = max(limit, latest.Size/2) // or a large catalog would be written again and again
		}
		if !unsummed && int64(size) < limit && !snapshots.spoiled.Load() || c.unfit() {
			continue
		}
		if c.finish(func() raft.Future { return c.raft.Snapshot() }) == nil {
			// The last entry stays, so that a follower that is level needs no snapshot.
			_ = stall.Do(c.store.dir, diskPatience, func() error { return db.DeleteRange(first, snapshots.latest.Load().Index-1) })
			summed = summed || unsummed && c.raft.AppliedIndex() >= last
		}
	}
}

// heardLeader is who last spoke to this node as a leader.
type heardLeader struct {
	name     string
	raftTerm uint64
	at       time.Duration
}

// knownLeader is Raft's word, unless the disk keeps Raft from hearing the news.
// Leases and changes do not pass through this node's log, so it can serve on.
func (c *Cluster) knownLeader() string {
	address, _ := c.raft.LeaderWithID()
	name := string(address)
	if c.diskFault() != nil {
		if heard := c.net.heard.Load(); heard != nil && heard.raftTerm >= c.raft.CurrentTerm() && clock.Now()-heard.at < c.timing.Lease+diskPatience {
			return heard.name
		}
		if c.stuck() != nil && name != c.config.Name {
			return ""
		}
	}
	if name == c.config.Name && c.disk.yielding.Load() {
		return ""
	}
	return name
}
