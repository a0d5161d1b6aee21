package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
)

// Node is one cardd: its config, and the process that last ran it.
type Node struct {
	*Process
	Name, Binary, DataDir, ConfigPath string
	Portal, Admin, Gossip, Peer       string
	Config                            M
	// Prefix comes before the command, as in `ip netns exec NAME`.
	Prefix []string
	t      testing.TB
	// caughtCalls is the file that lists the system calls that the last fault met.
	caughtCalls string
}

var web = http.Client{Timeout: 20 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// Target is the iSCSI name of a volume.
func Target(volume string) string { return "iqn.2026-12.local.cardd:" + volume }

// Launch starts the node and does not wait for it.
func (n *Node) Launch() {
	n.t.Helper()
	n.WriteConfig()
	n.Process = Spawn(n.t, strings.TrimSuffix(n.ConfigPath, ".yaml")+".log", slices.Concat(n.Prefix, []string{n.Binary, "serve", n.ConfigPath})...)
}

// Start starts the node and waits until it is ready.
func (n *Node) Start() {
	n.t.Helper()
	n.Launch()
	n.AwaitReady()
}

// Reload stores the config and sends SIGHUP.
func (n *Node) Reload() {
	n.WriteConfig()
	n.Signal(syscall.SIGHUP)
}

// AwaitReady waits for /readyz.
func (n *Node) AwaitReady() {
	n.t.Helper()
	testenv.Eventually(n.t, func() error {
		if !n.Running() {
			n.t.Fatalf("node %s exited", n.Name)
		}
		_, err := n.Get("/readyz")
		return err
	})
}

// Get fetches a route that needs no token. Any status but 200 is an error.
func (n *Node) Get(path string) ([]byte, error) {
	response, err := web.Get("http://" + n.Admin + path)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("node %s: %s: %s: %s", n.Name, path, response.Status, body)
	}
	return body, err
}

// TryStatus fetches /v1/status.
func (n *Node) TryStatus() (status api.Status, err error) {
	body, err := n.Get("/v1/status")
	if err == nil {
		err = json.Unmarshal(body, &status)
	}
	return status, err
}

// Status is TryStatus that ends the test on an error.
func (n *Node) Status() api.Status {
	n.t.Helper()
	status, err := n.TryStatus()
	Must(n.t, err)
	return status
}

// Volume is what the node's status says of a volume; the zero value if nothing.
func (n *Node) Volume(name string) api.Volume {
	n.t.Helper()
	for _, volume := range n.Status().Volumes {
		if volume.Name == name {
			return volume
		}
	}
	return api.Volume{}
}

// Metric sums the samples whose name and labels start with prefix.
func (n *Node) Metric(prefix string) (sum float64) {
	n.t.Helper()
	body, err := n.Get("/metrics")
	Must(n.t, err)
	for line := range strings.Lines(string(body)) {
		if strings.HasPrefix(line, prefix) {
			fields := strings.Fields(line)
			value, err := strconv.ParseFloat(fields[len(fields)-1], 64)
			Must(n.t, err)
			sum += value
		}
	}
	return sum
}

// Try runs a cardd command against the node. It returns the standard output;
// the error, which wraps an *exec.ExitError, holds the standard error.
func (n *Node) Try(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, n.Binary, slices.Concat(args, []string{"--config", n.ConfigPath})...)
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("cardd %s: %w: %s", strings.Join(args, " "), err, stderr.Bytes())
	}
	return string(output), err
}

// Cardd is Try that ends the test on an error.
func (n *Node) Cardd(args ...string) string {
	n.t.Helper()
	output, err := n.Try(args...)
	Must(n.t, err)
	return output
}

// Refuses checks that a command fails with a message that contains want.
func (n *Node) Refuses(want string, args ...string) {
	n.t.Helper()
	_, err := n.Try(args...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() < 1 || !strings.Contains(err.Error(), want) {
		n.t.Fatalf("cardd %s: want a failure that says %q, got: %v", strings.Join(args, " "), want, err)
	}
}

// URL names a volume through this node, for libiscsi and QEMU.
func (n *Node) URL(volume string) string { return "iscsi://" + n.Portal + "/" + Target(volume) + "/0" }

// Login opens a session, once the node accepts it, until the test ends.
func (n *Node) Login(volume string) (session *initiator.Session) {
	n.t.Helper()
	testenv.Eventually(n.t, func() (err error) {
		session, err = initiator.Dial(n.t.Context(), n.Portal, initiator.Options{Target: Target(volume)})
		return err
	})
	n.t.Cleanup(func() { _ = session.Close() })
	return session
}
