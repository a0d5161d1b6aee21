// Package service runs a node as a process: logs, reloads, and systemd's notices.
package service

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/node"
	"github.com/cardd/cardd/internal/leaf/logging"
)

const (
	readyPoll = 20 * time.Millisecond
	// readyPatience is how long systemd is kept waiting. A node that waits for
	// others must not fail its start, or they would never find it.
	readyPatience = 20 * time.Second
)

type daemon struct {
	config *conf.Config
	node   *node.Node
	level  zap.AtomicLevel
	log    *zap.Logger
}

// Run serves until ctx ends or the node fails. It calls ready once, when the
// node first serves its volumes.
func Run(ctx context.Context, config *conf.Config, version string, ready func()) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	// A log reader that goes away must not take the volumes with it.
	signal.Ignore(syscall.SIGPIPE)

	level, err := zap.ParseAtomicLevel(config.Log.Level)
	if err != nil {
		return err
	}
	d := &daemon{config: config, level: level, log: logging.New(config.Log.Format, level)}
	server, err := admin.Listen(config)
	if err != nil {
		return err
	}
	if d.node, err = node.Start(config, version, d.log); err != nil {
		return errors.Join(err, server.Close())
	}
	if err = server.Start(d.node.Admin()); err == nil {
		d.log.Info("started", zap.String("node", config.Node), zap.String("version", version), zap.Stringer("admin", server.Addr()))
		err = d.watch(ctx, hangups, ready)
	}
	d.log.Info("stopping")
	notify("STOPPING=1")
	if err = errors.Join(err, server.Close(), d.node.Stop()); err == nil {
		d.log.Info("stopped")
	}
	return err
}

func (d *daemon) watch(ctx context.Context, hangups <-chan os.Signal, ready func()) error {
	poll, patience := time.NewTicker(readyPoll), time.NewTimer(readyPatience)
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-d.node.Failed():
			return err
		case <-hangups:
			d.reload()
		case <-patience.C:
			if err := d.node.Ready(); err != nil {
				d.log.Warn("not ready yet", zap.Error(err))
				notify("READY=1", "STATUS=Not ready: "+err.Error())
				poll.Reset(time.Second)
			}
		case <-poll.C:
			if d.node.Ready() == nil {
				poll.Stop()
				patience.Stop()
				d.log.Info("ready")
				notify("READY=1", "STATUS=Serving")
				ready()
			}
		}
	}
}

func (d *daemon) reload() {
	notify("RELOADING=1")
	defer notify("READY=1")
	next, err := conf.LoadToServe(d.config.Path)
	defer func() { d.node.RecordReload(err) }()
	if err != nil {
		d.log.Error("the config has a mistake, so the old one stays", zap.Error(err))
		return
	}
	if err = d.node.Reload(next); err != nil {
		d.log.Error("the config could not be applied", zap.Error(err))
		return
	}
	for key, same := range map[string]bool{"admin": next.Admin == d.config.Admin, "log.format": next.Log.Format == d.config.Log.Format} {
		if !same {
			d.log.Warn("this change applies at the next start", zap.String("key", key))
		}
	}
	d.log.Info("reloaded the config", zap.String("file", next.Path))
	_ = d.level.UnmarshalText([]byte(next.Log.Level)) // Load checked it
}
