// Package s3test runs a real S3 server, SeaweedFS, on loopback with static credentials.
package s3test

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

// The one bucket, and the only credentials that the server takes.
const (
	Bucket    = "backups"
	AccessKey = "cardd-test"
	SecretKey = "cardd-test-secret"
)

// Server is a running S3 server.
type Server struct {
	// Endpoint is http://127.0.0.1:PORT.
	Endpoint string
	Pid      int
}

// Tool returns the path of weed or rclone: the one that `make test` installs, or one on PATH.
func Tool(t testing.TB, name string) string {
	t.Helper()
	if path, err := exec.LookPath(filepath.Join(testenv.Root(), "bin/conda/bin", name)); err == nil {
		return path
	}
	path, err := exec.LookPath(name)
	if err != nil {
		testenv.Lacks(t, name+" is not installed; `make test` installs it with micromamba")
	}
	return path
}

// Start takes 15 idle seconds, so let subtests share one server. It ends with the test.
func Start(t testing.TB) *Server {
	t.Helper()
	weed, dir := Tool(t, "weed"), t.TempDir()
	identities := write(t, dir, "identities.json", fmt.Sprintf(
		`{"identities": [{"name": "test", "credentials": [{"accessKey": %q, "secretKey": %q}], "actions": ["Admin", "Read", "Write", "List"]}]}`, AccessKey, SecretKey))
	// One volume is enough, and each further one takes time to add.
	write(t, dir, "master.toml", "[master.volume_growth]\ncopy_1 = 1\n")
	args := []string{
		"-logtostderr", "server", "-dir", dir, "-ip", "127.0.0.1", "-ip.bind", "127.0.0.1", "-master.telemetry=false", "-master.peers", "none",
		"-master.volumeSizeLimitMB", "8192", "-volume.max", "64", "-volume.minFreeSpace", "0", "-filer.localSocket", dir + "/filer.sock",
		"-s3", "-s3.config", identities, "-s3.port.iceberg", "0", "-s3.localSocket", dir + "/s3.sock",
	}
	s := &Server{}
	for _, part := range []string{"master", "volume", "filer", "s3"} {
		port, grpc := freePort(t), freePort(t)
		args = append(args, "-"+part+".port", port, "-"+part+".port.grpc", grpc)
		t.Cleanup(func() { os.Remove("/tmp/seaweedfs-" + part + "-grpc-" + grpc + ".sock") }) // no flag moves it
		s.Endpoint = "http://127.0.0.1:" + port
	}
	log, err := os.Create(filepath.Join(dir, "log"))
	must(t, err)
	defer log.Close()
	command := exec.Command(weed, args...)
	command.Dir, command.Stdout, command.Stderr = dir, log, log
	// It gets no credentials, proxy or config of the user's.
	command.Env = []string{"HOME=" + dir, "AWS_EC2_METADATA_DISABLED=true"}
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, command.Start())
	s.Pid = command.Process.Pid
	ready := false
	t.Cleanup(func() {
		_ = command.Process.Kill() // it may have ended
		_ = command.Wait()
		if !ready {
			output, _ := os.ReadFile(log.Name())
			t.Logf("weed: %s", output)
		}
	})
	testenv.Eventually(t, s.createBucket)
	// Once it has one object, a new server holds up writes until it is 15 s old.
	store := Open(t, s.Config(t))
	for range 2 {
		testenv.Eventually(t, func() error { return store.Put(t.Context(), "first", make([]byte, 1<<16)) })
	}
	must(t, store.Delete(t.Context(), "first"))
	ready = true
	return s
}

func (s *Server) createBucket() error {
	request, err := http.NewRequest(http.MethodPut, s.Endpoint+"/"+Bucket, nil)
	if err != nil {
		return err
	}
	if err := sign(request, time.Now()); err != nil {
		return err
	}
	request.Close = true
	reply, err := (&http.Client{Timeout: 10 * time.Second}).Do(request)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK && reply.StatusCode != http.StatusConflict {
		return fmt.Errorf("creating the bucket: %s", reply.Status)
	}
	return nil
}

func sign(request *http.Request, now time.Time) error {
	if request.Header.Get("X-Amz-Content-Sha256") == "" {
		request.Header.Set("X-Amz-Content-Sha256", fmt.Sprintf("%x", sha256.Sum256(nil)))
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	return signer.SignHTTP(request.Context(), aws.Credentials{AccessKeyID: AccessKey, SecretAccessKey: SecretKey},
		request, request.Header.Get("X-Amz-Content-Sha256"), "s3", "us-east-1", now)
}

// Config is a new, empty store in the bucket, with a new key.
func (s *Server) Config(t testing.TB) conf.Backup {
	config := Directory(t)
	config.CredentialsFile = write(t, filepath.Dir(config.KeyFile), "s3.credentials",
		"[default]\naws_access_key_id = "+AccessKey+"\naws_secret_access_key = "+SecretKey+"\n")
	config.URL, config.Endpoint = "s3://"+Bucket+"/"+strings.ToLower(rand.Text()), s.Endpoint
	return config
}

// Directory is a new, empty store in a directory, with a new key. It needs no server.
func Directory(t testing.TB) conf.Backup {
	key := make([]byte, 32)
	rand.Read(key)
	return conf.Backup{URL: t.TempDir(), KeyFile: write(t, t.TempDir(), "backup.key", base64.StdEncoding.EncodeToString(key)+"\n")}
}

// Section is a config's `backup:` section.
func Section(config conf.Backup) map[string]any {
	return map[string]any{
		"url": config.URL, "endpoint": config.Endpoint, "credentials_file": config.CredentialsFile,
		"key_file": config.KeyFile, "bandwidth": int64(config.Bandwidth),
	}
}

// Open gives a test the store's objects, to look at or to damage.
func Open(t testing.TB, config conf.Backup) objects.Store {
	store := objects.Open(config, func(context.Context, int) error { return nil })
	t.Cleanup(store.Close)
	return store
}

// Objects lists the store, and adds up the sizes.
func Objects(t testing.TB, config conf.Backup) (all []objects.Object, bytes int64) {
	t.Helper()
	must(t, Open(t, config).List(t.Context(), "", func(o objects.Object) error {
		all, bytes = append(all, o), bytes+o.Size
		return nil
	}))
	return all, bytes
}

// freePort stays below the ports that the kernel hands out, and claims its
// choice against other processes with an abstract socket.
func freePort(t testing.TB) string {
	for port := 9400; port < 9990; port++ {
		claim, err := net.Listen("unix", "@cardd-s3test-"+strconv.Itoa(port))
		if err != nil {
			continue
		}
		t.Cleanup(func() { claim.Close() })
		if probe, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			probe.Close()
			return strconv.Itoa(port)
		}
	}
	t.Fatal("no port is free")
	return ""
}

func write(t testing.TB, dir, name, content string) string {
	path := filepath.Join(dir, name)
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
