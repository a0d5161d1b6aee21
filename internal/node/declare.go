package node

import (
	"context"
	"errors"
	"reflect"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/api"
)

const declareRetry = 500 * time.Millisecond

var (
	errForming  = errors.New("waiting for the cluster to form")
	errStopping = errors.New("the node is stopping")
)

type reload struct {
	config  *conf.Config
	refused chan error
}

// Reload applies the volumes and the pool of a changed config. The volumes that
// it names in its error stay as they were.
func (n *Node) Reload(c *conf.Config) error {
	old := n.config
	for key, same := range map[string]bool{
		"node": c.Node == old.Node, "data_dir": c.DataDir == old.DataDir, "domain": c.Domain == old.Domain,
		"iscsi": c.ISCSI == old.ISCSI, "cluster": reflect.DeepEqual(c.Cluster, old.Cluster),
		"cache": c.Cache == old.Cache, "bank": c.Bank == old.Bank,
	} {
		if !same {
			n.log.Warn("this change applies at the next start", zap.String("key", key))
		}
	}
	n.layers.SetPool(c.Pool)
	request := reload{c, make(chan error, 1)}
	n.reloads <- request
	return <-request.refused
}

// declare enters the config's volumes into the catalog, and tries again for as
// long as the cluster or a backend is not there.
func (n *Node) declare(ctx context.Context) {
	current := reload{config: n.config}
	for starting := true; ; {
		changed := n.cluster.Changed()
		var refused error
		pending := errForming
		if n.cluster.LeaseHeld() {
			refused, pending = n.manage.Declare(ctx, current.config)
			changed = nil
		}
		if refused != nil && starting {
			n.fail(api.Errorf(api.ErrInvalid, "%w", refused))
			pending = refused
		}
		if current.refused != nil {
			current.refused <- refused
			current.refused = nil
		}
		var retry <-chan time.Time
		if pending == nil {
			starting = false
			n.undeclared.Store(nil)
			n.volumes.SetComplete()
		} else {
			retry = time.After(declareRetry)
			if last := n.undeclared.Swap(&pending); refused == nil && ctx.Err() == nil && (last == nil || (*last).Error() != pending.Error()) {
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
