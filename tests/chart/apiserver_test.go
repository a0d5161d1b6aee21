// Package chart tests what packaging has for Kubernetes. No kubelet runs, and so no pod.
package chart

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

const (
	root = "../.."
	// snapshotModule has the CRDs for the chart's snapshotter.
	snapshotModule = "github.com/kubernetes-csi/external-snapshotter/client/v8@v8.7.0"
	snapshotSum    = "h1:HVaSUeRRHPu49aSiL8eXOjS9Re9G6pM0NzdTGI7mM14="
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func output(cmd *exec.Cmd) (string, error) {
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	said, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s%s", cmd, err, said, &complaint)
	}
	return string(said), err
}

// home is all that the Kubernetes programs see of their user, so that none finds a real cluster.
type home string

func (h home) path(name string) string { return filepath.Join(string(h), name) }

func (h home) write(t *testing.T, name, content string) string {
	must(t, os.WriteFile(h.path(name), []byte(content), 0o600))
	return h.path(name)
}

func (h home) command(t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(s3test.Tool(t, program), args...)
	cmd.Env = []string{"HOME=" + string(h), "KUBECONFIG=" + h.path("kubeconfig")}
	return cmd
}

func (h home) run(t *testing.T, program string, args ...string) string {
	t.Helper()
	said, err := output(h.command(t, program, args...))
	must(t, err)
	return said
}

// serve runs a server until the test ends, and returns a check that it has not ended sooner.
func (h home) serve(t *testing.T, program string, args ...string) (alive func()) {
	var log bytes.Buffer
	cmd, ended := h.command(t, program, args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &log, &log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // the log says why
		close(ended)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		<-ended
	})
	return func() {
		select {
		case <-ended:
			t.Fatalf("%s has ended: %s", program, log.Bytes()[max(0, log.Len()-4000):])
		default:
		}
	}
}

func freePorts(t *testing.T, n int) (ports []string) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		defer l.Close()
		ports = append(ports, fmt.Sprint(l.Addr().(*net.TCPAddr).Port))
	}
	return ports
}

// startAPIServer returns the home of an administrator of a new cluster on loopback.
func startAPIServer(t *testing.T) home {
	h, ports, token := home(t.TempDir()), freePorts(t, 3), rand.Text()
	store, peers := "http://127.0.0.1:"+ports[0], "http://127.0.0.1:"+ports[1]
	etcdLives := h.serve(t, "etcd", "--data-dir", h.path("etcd"), "--listen-client-urls", store, "--advertise-client-urls", store,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)

	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	keyFile := h.write(t, "accounts.key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))
	serverLives := h.serve(t, "kube-apiserver", "--etcd-servers", store, "--cert-dir", string(h),
		"--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--secure-port", ports[2], "--endpoint-reconciler-type=none",
		"--service-cluster-ip-range=10.96.0.0/24", "--authorization-mode=RBAC", "--allow-privileged",
		"--token-auth-file", h.write(t, "tokens", token+",admin,admin,system:masters\n"),
		"--service-account-issuer=https://127.0.0.1", "--service-account-key-file", keyFile, "--service-account-signing-key-file", keyFile)

	h.write(t, "kubeconfig", fmt.Sprintf(`{apiVersion: v1, kind: Config, current-context: test,
  clusters: [{name: test, cluster: {server: "https://127.0.0.1:%s", certificate-authority: apiserver.crt}}],
  users: [{name: test, user: {token: %q}}],
  contexts: [{name: test, context: {cluster: test, user: test}}]}`, ports[2], token))
	testenv.Eventually(t, func() error {
		etcdLives()
		serverLives()
		_, err := output(h.command(t, "kubectl", "get", "--raw=/readyz"))
		if err == nil {
			_, err = output(h.command(t, "kubectl", "get", "namespace", "default"))
		}
		return err
	})
	return h
}

func (h home) addSnapshotCRDs(t *testing.T) {
	download := exec.Command("go", "mod", "download", "-json", snapshotModule)
	download.Dir = t.TempDir() // outside the module, whose go.sum it would change
	said, err := output(download)
	if err != nil {
		testenv.Lacks(t, "the snapshot CRDs are out of reach: "+err.Error())
	}
	var module struct{ Dir, Sum string }
	must(t, json.NewDecoder(strings.NewReader(said)).Decode(&module))
	if module.Sum != snapshotSum {
		t.Fatalf("%s has the sum %s, want %s", snapshotModule, module.Sum, snapshotSum)
	}
	h.run(t, "kubectl", "create", "--kustomize", filepath.Join(module.Dir, "config/crd"))
	h.run(t, "kubectl", "wait", "--for=condition=Established", "--timeout=90s", "crd", "--all")
}
