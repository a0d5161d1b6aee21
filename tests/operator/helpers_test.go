// Package operator tests what an operator touches: commands, packages, the status page and the manual.
package operator

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const mib = 1 << 20

// inside is true in the process that isolate starts.
var inside = os.Getenv("CARDD_TEST_ISOLATED") != ""

// isolate runs the test again with a network and mounts of its own, where the
// default ports are free and nothing reaches the host. It returns true there.
func isolate(t *testing.T, env ...string) bool {
	t.Helper()
	if inside {
		rig.Must(t, syscall.Mount("none", "/run", "tmpfs", 0, "mode=755"))
		rig.Run(t, "ip", "link", "set", "lo", "up")
		return true
	}
	testenv.Need(t, "ip")
	child := exec.Command(os.Args[0], "-test.v", "-test.timeout=10m", "-test.run=^"+t.Name()+"$")
	child.Env = append(append(os.Environ(), env...), "CARDD_TEST_ISOLATED=1", "CARDD_BINARY="+rig.Binary(t))
	child.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		child.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		child.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	output, err := child.CombinedOutput()
	switch {
	case child.ProcessState == nil:
		testenv.Lacks(t, "namespaces cannot be made: "+err.Error())
	case err != nil:
		t.Fatalf("%v\n%s", err, output)
	case !strings.Contains(string(output), "--- PASS: "+t.Name()+" "):
		testenv.Lacks(t, string(output))
	}
	return false
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		testenv.Lacks(t, "this needs root")
	}
}

// openDir is a temporary directory that every user may reach.
func openDir(t *testing.T) string {
	dir := t.TempDir()
	rig.Must(t, os.Chmod(filepath.Dir(dir), 0o755))
	rig.Must(t, os.Chmod(dir, 0o777))
	return dir
}

// as runs a command as another user.
func as(user, group string, argv ...string) []string {
	return append([]string{"setpriv", "--reuid", user, "--regid", group, "--clear-groups", "--pdeathsig", "keep"}, argv...)
}

func spawn(t *testing.T, argv ...string) *rig.Process {
	return rig.Spawn(t, filepath.Join(t.TempDir(), "output"), argv...)
}

func awaitOutput(t *testing.T, p *rig.Process, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		running := p.Running()
		if strings.Contains(p.Log(), want) {
			return nil
		} else if !running {
			t.Fatalf("it exited before it said %q", want)
		}
		return fmt.Errorf("the output lacks %q", want)
	})
}

func expectText(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
}

// expectWritable writes through each portal in turn, and reads through all.
func expectWritable(t *testing.T, volume string, portals ...string) {
	t.Helper()
	for i, writer := range portals {
		data := rig.Random(uint64(i), mib)
		rig.Write(t, login(t, writer, volume), data, 0)
		for _, reader := range portals {
			rig.Expect(t, login(t, reader, volume), data, 0)
		}
	}
}

func login(t *testing.T, portal, volume string) (session *initiator.Session) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		session, err = initiator.Dial(t.Context(), portal, initiator.Options{Target: rig.Target(volume)})
		return err
	})
	t.Cleanup(func() { _ = session.Close() })
	return session
}

// source reads a file of the repository.
func source(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(), path))
	rig.Must(t, err)
	return string(text)
}

// checkout copies the working tree to a new git repository.
func checkout(t *testing.T) string {
	testenv.Need(t, "git", "make")
	dir := t.TempDir()
	rig.Run(t, "git", "init", "--quiet", dir)
	git := []string{"git", "-C", dir, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"}
	rig.Run(t, append(git, "--work-tree", testenv.Root(), "add", "--all")...)
	rig.Run(t, append(git, "commit", "--quiet", "--no-verify", "--message", "Copy the working tree")...)
	rig.Run(t, append(git, "checkout", "--quiet", ".")...)
	return dir
}
