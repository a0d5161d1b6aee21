package s3test

import (
	"os/exec"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// StartRclone runs `rclone serve s3` on a directory, whose folders are the buckets. It is ready at once, and ends with the test.
func StartRclone(t testing.TB, dir string) *Server {
	t.Helper()
	address := "127.0.0.1:" + freePort(t)
	command := exec.Command(Tool(t, "rclone"), "serve", "s3", dir, "--addr", address, "--auth-key", AccessKey+","+SecretKey)
	command.Env = []string{"HOME=" + t.TempDir()}
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill() // it may have ended
		_ = command.Wait()
	})
	s := &Server{Endpoint: "http://" + address, Pid: command.Process.Pid}
	testenv.Eventually(t, s.createBucket)
	return s
}
