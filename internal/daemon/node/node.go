// Package node wires one cardd node together. It alone knows every other package.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/events"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/manage"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/daemon/volume"
	"github.com/cardd/cardd/replication"
	"github.com/cardd/cardd/target"
)

// Node is a running cardd.
type Node struct {
	config  *conf.Config // as it was at the start
	version string
	log     *zap.Logger

	cluster *cluster.Cluster
	layers  *layer.Store
	bank    *replication.Bank
	cache   *coop.Cache
	volumes *volume.Manager
	manage  *manage.Service
	server  *target.Server
	events  *events.Log
	changes *events.Changes

	// undeclared is why the config's volumes are not all in the catalog; nil once they are.
	undeclared atomic.Pointer[error]
	reloads    chan reload
	failed     chan error
	stopping   atomic.Bool
	end        context.CancelFunc
	tasks      sync.WaitGroup
}

// Start starts a node, and returns without waiting for the cluster to form.
func Start(c *conf.Config, version string, log *zap.Logger) (*Node, error) {
	listener, err := listen(c)
	if err != nil {
		return nil, err
	}
	n := &Node{config: c, version: version, log: log, reloads: make(chan reload), failed: make(chan error, 1)}
	if err := n.assemble(listener.Addr().String()); err != nil {
		_ = listener.Close()
		return nil, errors.Join(err, n.dismantle())
	}
	n.undeclared.Store(&errForming)
	ctx, end := context.WithCancel(context.Background())
	n.end = end
	n.startHistory(ctx)
	n.tasks.Go(func() { n.declare(ctx) })
	n.tasks.Go(func() { n.share(ctx) })
	n.tasks.Go(func() { n.layers.WatchPool(ctx) })
	n.tasks.Go(func() { n.manage.Tend(ctx) })
	n.tasks.Go(func() { n.manage.RunMerges(ctx) })
	n.tasks.Go(func() { n.manage.RunSchedules(ctx) })
	n.tasks.Go(func() {
		if err := n.server.Serve(listener); err != nil && !n.stopping.Load() {
			n.fail(fmt.Errorf("iSCSI listener: %w", err))
		}
	})
	log.Info("listening for initiators", zap.Stringer("iscsi", listener.Addr()))
	return n, nil
}

// listen binds the portal, and tries the cluster's ports before anything on disk changes.
func listen(c *conf.Config) (net.Listener, error) {
	bind := func(key, address string) (net.Listener, error) {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			return nil, api.Errorf(api.ErrInvalid, "%s: %s: %w; stop what uses that address, or choose another", c.Where(key), key, err)
		}
		return listener, nil
	}
	if c.Cluster != nil {
		for key, address := range map[string]string{"cluster.listen": c.Cluster.Listen, "cluster.peer_listen": c.Cluster.PeerListen} {
			listener, err := bind(key, address)
			if err != nil {
				return nil, err
			}
			_ = listener.Close()
		}
	}
	return bind("iscsi.listen", c.ISCSI.Listen)
}

func (n *Node) assemble(portal string) (err error) {
	c := n.config
	if err := os.MkdirAll(c.DataDir, 0o750); err != nil {
		return api.Errorf(api.ErrInvalid, "%s: data_dir: %w; name a directory that this user may write", c.Where("data_dir"), err)
	}
	section := cmp.Or(c.Cluster, &conf.Cluster{})
	n.cluster, err = cluster.Start(cluster.Config{
		Name: c.Node, DataDir: c.DataDir, Domain: c.Domain, Version: n.version, Portal: cmp.Or(c.ISCSI.Advertise, portal),
		Listen: section.Listen, PeerListen: section.PeerListen, Advertise: section.Advertise,
		Join: section.Join, Expect: section.Expect, KeyFile: section.KeyFile, Logger: n.log,
	})
	if bad, ok := errors.AsType[*cluster.ConfigError](err); ok {
		return fmt.Errorf("%s: %w", c.Where(bad.Key), err)
	}
	if err != nil {
		return err
	}
	peers := n.cluster.Peers()
	n.layers = layer.NewStore(c.Node, n.cluster.State, peers.Channel(peer.ServiceLayer), n.log)
	if c.Backup.URL != "" {
		n.layers.ReadBackupsFrom(backup.Open(c.Backup, n.log))
	}
	n.layers.DescribeWith(n.cluster.Sync)
	n.layers.Pool.Start(c.Pool, n.cluster)
	n.layers.Dir.KeepIntentsIn(filepath.Join(c.DataDir, "intents"))
	n.bank, err = replication.New(replication.Config{
		Node: c.Node, Domain: c.Domain, Dir: c.DataDir, BlockSize: int(c.Cache.BlockSize), Network: peers.Channel(peer.ServiceBank), Store: blobs{n.cluster},
		BufferQuota: int64(c.Bank.BufferQuota), BufferLimit: int64(c.Bank.BufferLimit), Allocation: c.Bank.Allocation,
		Repair: c.Bank.Repair, RepairBandwidth: int64(c.Bank.RepairBandwidth), Logger: n.log,
		JournalPath: c.Journal.Path, JournalSize: int64(c.Journal.Size), Cluster: func() replication.Cluster {
			state := n.cluster.State()
			return replication.Cluster{ID: state.ClusterID, Alone: len(state.Nodes) == 1, Older: !state.Upgraded()}
		},
	})
	if err != nil && c.Journal.Path != "" {
		return api.Errorf(api.ErrInvalid, "%s: journal.path: %s", c.Where("journal.path"), strings.TrimPrefix(err.Error(), replication.ErrInvalid.Error()+": "))
	} else if err != nil {
		return err
	}
	n.cache, err = coop.New(coop.Config{
		Node: c.Node, Memory: int64(c.Cache.Memory), BlockSize: int(c.Cache.BlockSize), Replacement: c.Cache.Replacement,
		Associativity: c.Cache.Associativity, Consecutive: c.Cache.Consecutive, DiskPath: c.Cache.Disk.Path, DiskSize: int64(c.Cache.Disk.Size),
		Network: peers.Channel(peer.ServiceCache).Brisk(), Authenticated: true, Spill: spill{n.bank}, Source: n.layers.Source, Logger: n.log,
	})
	if err != nil {
		return api.Errorf(api.ErrInvalid, "%s: cache: %w", c.Where("cache"), err)
	}
	peers.Handle(peer.ServiceLayer, n.layers.Serve, nil)
	peers.Handle(peer.ServiceBank, n.bank.Serve, n.bank.TryServe)
	peers.Handle(peer.ServiceCache, n.cache.Serve, n.cache.TryServe)
	n.cluster.HandleVolunteers(n.bank.ServeGuest)

	n.volumes = volume.NewManager(volume.Config{
		Node: c.Node, DataDir: c.DataDir, Portal: c.ISCSI.Advertise,
		Cluster: n.cluster, Cache: n.cache, Layers: n.layers, Bank: n.bank, Logger: n.log,
	})
	n.volumes.SetMergeBandwidth(int64(c.Merge.Bandwidth))
	n.server = target.NewServer(n.volumes, n.log)
	n.changes = events.NewChanges(c.Node, n.cluster.State(), n.volumes.Resumes) // before a volume can be taken over
	n.volumes.Start(n.server)
	n.resumeSessions() // before other nodes can ask who is attached
	n.manage = manage.New(c, n.cluster, n.volumes, n.layers, n.cache, n.bank, n.log)
	return nil
}

// dismantle closes what assemble got as far as opening. The cluster goes before
// the cache, since its connections call into it.
func (n *Node) dismantle() (err error) {
	if n.bank != nil {
		err = n.bank.Close()
	}
	if n.cluster != nil {
		err = errors.Join(err, n.layers.Pool.Close(), n.cluster.Close())
		n.layers.Close()
		if repository := n.layers.Backups(); repository != nil {
			repository.Close()
		}
	}
	if n.cache != nil {
		err = errors.Join(err, n.cache.Close())
	}
	return err
}

// Failed delivers an error after which the node should be stopped.
func (n *Node) Failed() <-chan error { return n.failed }

func (n *Node) fail(err error) {
	select {
	case n.failed <- err:
	default:
	}
}
