// Package doctor looks for what goes wrong in practice on one host, and asks
// the running node about its cluster.
package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/fitness"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
)

type exam struct {
	config   *conf.Config
	findings []api.Finding
}

func (e *exam) pass(check, format string, args ...any) {
	e.findings = append(e.findings, api.Finding{Check: check, OK: true, Detail: fmt.Sprintf(format, args...)})
}

func (e *exam) fail(check, fix, format string, args ...any) {
	e.findings = append(e.findings, api.Finding{Check: check, Detail: fmt.Sprintf(format, args...), Fix: fix})
}

// Examine runs every check that it can, whether or not the node is running.
func Examine(ctx context.Context, config *conf.Config) []api.Finding {
	e := &exam{config: config}
	e.files()
	e.secrets()
	if !e.dataDir() {
		return e.findings // the node's socket and token lie there
	}
	e.memory(nodeProcess(ctx, config.DataDir))
	e.node(ctx)
	return e.findings
}

// Credentials checks the content of the key, token and certificate files.
func Credentials(c *conf.Config) error {
	var all []error
	check := func(key string, err error) {
		if err != nil {
			all = append(all, fmt.Errorf("%s: %s: %w", c.Where(key), key, err))
		}
	}
	if c.Cluster != nil {
		key, err := text.ReadSecret(c.Cluster.KeyFile)
		if err == nil {
			_, err = peer.ParseKey(key)
		}
		check("cluster.key_file", err)
	}
	if c.Admin.TokenFile != "" {
		_, err := admin.ReadToken(c)
		check("admin.token_file", err)
	}
	if c.Admin.TLSCert != "" {
		_, err := tls.LoadX509KeyPair(c.Admin.TLSCert, c.Admin.TLSKey)
		check("admin.tls_cert", err)
	}
	return errors.Join(all...)
}

func (e *exam) files() {
	err := stall.Do("a file that "+e.config.Path+" names", fitness.Limit, func() error {
		if _, err := conf.Load(e.config.Path); err != nil {
			return err
		}
		return errors.Join(Credentials(e.config), Formats(e.config))
	})
	if errors.Is(err, stall.ErrStalled) {
		err = fmt.Errorf("%w; check the mounts, and the servers behind them", err)
	}
	if err == nil {
		e.pass("config", "%s and the files that it names are valid", e.config.Path)
		return
	}
	for problem := range strings.Lines(err.Error()) {
		detail, fix, _ := strings.Cut(strings.TrimSpace(problem), "; ")
		e.fail("config", fix, "%s", detail)
	}
}

func (e *exam) secrets() {
	c := e.config
	paths := []string{c.Admin.TokenFile, c.Admin.TLSKey, c.Backup.KeyFile, c.Backup.CredentialsFile}
	if c.Cluster != nil {
		paths = append(paths, c.Cluster.KeyFile)
	}
	for _, v := range c.Volumes {
		if v.CHAP != nil {
			paths = append(paths, v.CHAP.SecretFile, v.CHAP.MutualSecretFile)
		}
	}
	seen := map[string]bool{}
	for _, path := range paths {
		if seen[path] {
			continue
		}
		seen[path] = true
		info, err := stall.Call(path, lookLimit, func() (os.FileInfo, error) { return os.Stat(path) }, nil)
		if errors.Is(err, stall.ErrStalled) {
			return // the check of the config says so
		}
		if err == nil && info.Mode()&0o006 != 0 {
			e.fail("secrets", "run chmod o-rw on it", "%s is open to every user", path)
		}
	}
}

func (e *exam) node(ctx context.Context) {
	node := client.New(ctx, e.config)
	status, err := client.Get[api.Status](ctx, node, client.Path("status"))
	if errors.Is(err, client.ErrUnreachable) {
		e.pass("node", "it is not running, so the cluster was not checked")
		e.storage()
		e.backups(ctx)
		e.ports()
		return
	}
	if err == nil && status.Node != e.config.Node {
		e.fail("node", "give each node its own admin.listen", "the node at %s is %s, not %s", e.config.Admin.Listen, status.Node, e.config.Node)
		return
	}
	var findings []api.Finding
	if err == nil {
		e.pass("node", "%s is running version %s", status.Node, status.Version)
		for _, warning := range status.Warnings {
			detail, fix, _ := strings.Cut(warning, "; ")
			e.fail("status", fix, "%s", detail)
		}
		findings, err = client.Get[[]api.Finding](ctx, node, client.Path("doctor"))
	}
	if err != nil {
		detail, fix, _ := strings.Cut(err.Error(), "; ")
		e.fail("cluster", fix, "it could not be checked: %s", detail)
	}
	e.findings = append(e.findings, findings...)
}

// ports checks that a node could start.
func (e *exam) ports() {
	c := e.config
	ports := [][2]string{{"iscsi.listen", c.ISCSI.Listen}, {"admin.listen", c.Admin.Listen}}
	if c.Cluster != nil {
		ports = append(ports, [2]string{"cluster.listen", c.Cluster.Listen}, [2]string{"cluster.peer_listen", c.Cluster.PeerListen})
	}
	for _, port := range ports {
		key, address := port[0], port[1]
		if l, err := net.Listen("tcp", address); err != nil {
			e.fail(key, "stop the program that uses the port, or change the address at "+c.Where(key), "%v", err)
		} else {
			l.Close()
			e.pass(key, "%s is free", address)
		}
	}
}
