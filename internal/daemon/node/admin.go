package node

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/manage"
	"github.com/cardd/cardd/replication"
)

// adminTimeout bounds a request that would otherwise wait for a quorum for ever.
const adminTimeout = 30 * time.Second

func bounded(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	return manage.Classify(work(ctx))
}

type clusterAdmin struct{ n *Node }

func (a clusterAdmin) Drain(ctx context.Context, node string, request api.Drain) error {
	err := a.n.manage.Drain(ctx, node, request)
	if err == nil {
		a.n.cluster.AwaitDemotion(ctx, node)
	}
	return err
}

func (a clusterAdmin) Remove(ctx context.Context, node string) error {
	return bounded(ctx, func(ctx context.Context) error { return a.n.cluster.Remove(ctx, node) })
}

func (a clusterAdmin) RotateKey(ctx context.Context, key string) error {
	return bounded(ctx, func(ctx context.Context) error { return a.n.cluster.RotateKey(ctx, key) })
}

func (a clusterAdmin) Diagnose(ctx context.Context) []api.Finding {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	backups := make(chan []api.Finding, 1)
	go func() { backups <- a.n.manage.CheckBackups(ctx) }()
	return slices.Concat(a.n.cluster.Diagnose(ctx), a.n.manage.CheckShared(ctx), <-backups)
}

type bankAdmin struct{ bank *replication.Bank }

func (a bankAdmin) IssueToken(ctx context.Context, name string, lifetime time.Duration) (token api.Token, err error) {
	err = bounded(ctx, func(ctx context.Context) error {
		issued, err := a.bank.IssueToken(ctx, name, lifetime)
		token = api.Token(issued)
		return err
	})
	return token, err
}

func (a bankAdmin) Tokens(context.Context) []api.Token {
	tokens := []api.Token{}
	for _, token := range a.bank.Tokens() {
		tokens = append(tokens, api.Token(token))
	}
	return tokens
}

func (a bankAdmin) RevokeToken(ctx context.Context, id string) error {
	return bounded(ctx, func(ctx context.Context) error { return a.bank.RevokeToken(ctx, id) })
}

func (a bankAdmin) PutBuffer(ctx context.Context, key, reliability string, body io.Reader) error {
	return bounded(ctx, func(ctx context.Context) error { return a.bank.PutBuffer(ctx, key, reliability, body) })
}

func (a bankAdmin) GetBuffer(ctx context.Context, key string) (data []byte, err error) {
	err = bounded(ctx, func(ctx context.Context) (err error) {
		data, err = a.bank.GetBuffer(ctx, key)
		return err
	})
	return data, err
}

func (a bankAdmin) DeleteBuffer(ctx context.Context, key string) error {
	return bounded(ctx, func(ctx context.Context) error { return a.bank.DeleteBuffer(ctx, key) })
}

// Admin is what the node shows on its admin listener.
func (n *Node) Admin() admin.Options {
	return admin.Options{Monitor: n, Volumes: n.manage, Backups: n.manage, Cluster: clusterAdmin{n}, Bank: bankAdmin{n.bank}, Access: n.manage, Metrics: n.metrics(), Logger: n.log}
}
