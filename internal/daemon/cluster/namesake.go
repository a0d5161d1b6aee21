package cluster

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// placeOf stays the same through a restart or a rename, and differs in a copy.
func placeOf(dir string) string {
	var stat unix.Statx_t
	_ = unix.Statx(unix.AT_FDCWD, dir, 0, unix.STATX_INO|unix.STATX_BTIME, &stat) // then the host alone counts
	if stat.Mask&unix.STATX_BTIME == 0 {
		stat.Btime = unix.StatxTimestamp{}
	}
	host, _ := os.ReadFile("/etc/machine-id") // a container may have none
	sum := sha256.Sum256(fmt.Appendln(host, stat.Ino, stat.Btime.Sec, stat.Btime.Nsec))
	return fmt.Sprintf("%x", sum[:8])
}

// moved reports whether the data directory was moved or copied since its last lease.
func (c *Cluster) moved() bool {
	last := c.store.self().Place
	return last != "" && last != c.place
}

// A copy is told from a move by its new name, or by meeting its original.
func (c *Cluster) refuseCopy() error {
	self := c.store.self()
	if !c.moved() || self.Name == c.config.Name {
		return nil
	}
	return &ConfigError{"data_dir", fmt.Errorf("%s is a copy of node %q's, and two nodes with one identity would serve the same disks apart; "+
		"empty it to make a new node, or if it was moved here, start once with `node: %s`", c.config.DataDir, self.Name, self.Name)}
}

// awaitOriginal gives a node that may be a copy the time to meet its original.
func (c *Cluster) awaitOriginal(ctx context.Context) {
	if c.doubtful && len(c.config.Join) > 0 {
		wake.Pause(ctx, nil, c.timing.settle)
	}
}

// meetDouble hears of another process with this node's name or data directory.
func (c *Cluster) meetDouble(d peer.Double) {
	select {
	case <-c.net.ready:
	case <-c.ctx.Done():
		return
	}
	switch {
	case d.Copy && d.Prevails:
		c.withdraw(fmt.Errorf("this node's data_dir is a copy of node %q's at %s, which is running; "+
			"stop this node, empty its data_dir and give it a name of its own", d.Name, d.Host))
	case !d.Copy && d.Clustered && c.server(raft.ServerID(c.store.instance)).ID == "":
		c.withdraw(fmt.Errorf("%w: the member at %s is also named %q; give this node its own `node` in the config, "+
			"or to replace that member, stop it and restart this node", errDuplicateName, d.Host, d.Name))
	}
}

// withdraw takes this node out of gossip and Raft until it is restarted. Else it
// would step in whenever the true member restarts.
func (c *Cluster) withdraw(reason error) {
	if !c.withdrawn.Swap(true) {
		c.replica.halt(reason)
		_ = c.gossip.serf.Shutdown() // it only closes a socket
	}
}

var errWithdrawn = errors.New("the node has withdrawn, as another has its name or its data directory")
