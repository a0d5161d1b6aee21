package node

import (
	"context"
	"errors"
	"reflect"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// The pause between two tries doubles once every volume has had one.
	declareRetry     = 500 * time.Millisecond
	lastDeclareRetry = 4 * time.Second
)

var (
	errForming  = errors.New("waiting for the cluster to form")
	errStopping = errors.New("the node is stopping")
)

type reload struct {
	config  *conf.Config
	refused chan error
}

// Reload applies the volumes, the pool and the merges' bandwidth of a changed config. The volumes that
// it names in its error stay as they were.
func (n *Node) Reload(c *conf.Config) error {
	old := n.config
	for key, same := range map[string]bool{
		"node": c.Node == old.Node, "data_dir": c.DataDir == old.DataDir, "domain": c.Domain == old.Domain,
		"iscsi": c.ISCSI == old.ISCSI, "cluster": reflect.DeepEqual(c.Cluster, old.Cluster),
		"cache": c.Cache == old.Cache, "journal": c.Journal == old.Journal, "bank": c.Bank == old.Bank, "backup": c.Backup == old.Backup,
	} {
		if !same {
			n.log.Warn("this change applies at the next start", zap.String("key", key))
		}
	}
	n.volumes.SetMergeBandwidth(int64(c.Merge.Bandwidth))
	if !n.layers.Pool.Move(c.Pool) {
		return api.Errorf(api.ErrInvalid, "%s: pool: a change to or from a device takes a restart, so no volume was changed; restart the node", c.Where("pool"))
	}
	request := reload{c, make(chan error, 1)}
	n.reloads <- request
	return <-request.refused
}

// declare enters the config's volumes into the catalog, and tries again for as
// long as the cluster or a backend is not there.
func (n *Node) declare(ctx context.Context) {
	current, pause := reload{config: n.config}, declareRetry
	for starting := true; ; {
		changed := n.cluster.Changed()
		var refused error
		pending, whole := errForming, false
		if n.cluster.LeaseHeld() {
			// Hung storage may hold this for long, and must not delay a stop.
			done := make(chan struct{})
			go func() {
				defer close(done)
				refused, pending, whole = n.manage.Declare(ctx, current.config)
			}()
			select {
			case <-done:
			case <-ctx.Done():
				return
			}
			changed = nil
		}
		if refused != nil && !starting && current.refused == nil {
			pending = errors.Join(pending, refused) // it had to wait, and nobody else hears of this
		}
		if refused != nil && starting {
			n.fail(api.Errorf(api.ErrInvalid, "%w", refused))
			pending, whole = refused, false
		}
		if current.refused != nil {
			current.refused <- refused
			current.refused = nil
		}
		var retry <-chan time.Time
		if whole {
			starting = false
			n.volumes.SetComplete()
		}
		if pending == nil {
			pause = declareRetry
			n.undeclared.Store(nil)
		} else {
			if retry = time.After(pause); whole {
				pause = min(2*pause, lastDeclareRetry)
			}
			if last := n.undeclared.Swap(&pending); (refused == nil || !starting) && ctx.Err() == nil && (last == nil || (*last).Error() != pending.Error()) {
				n.log.Warn("some volumes of the config have to wait", zap.Error(pending))
			}
		}
		select {
		case current = <-n.reloads:
			starting = false
		case <-changed:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}
