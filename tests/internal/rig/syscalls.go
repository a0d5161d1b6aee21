package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// The system calls that move a file's data.
const (
	Reads  = "pread64"
	Writes = "pwrite64"
	AllIO  = "pread64,pwrite64,fdatasync,fallocate"
)

// FailCalls makes this node's calls on some files fail with errno until mend is called.
func (n *Node) FailCalls(calls, errno string, paths ...string) (mend func()) {
	return n.inject(calls, "error="+errno, paths)
}

// HangCalls holds this node's calls on some files before they take effect, as a
// lost path does. They run once mend is called.
func (n *Node) HangCalls(calls string, paths ...string) (mend func()) {
	return n.inject(calls, fmt.Sprintf("delay_enter=%d", (10*time.Minute).Microseconds()), paths)
}

// SlowCalls delays some calls of each process that this node starts from now on.
func (n *Node) SlowCalls(calls string, delay time.Duration) {
	n.t.Helper()
	testenv.Need(n.t, "strace")
	// With -D the node, and not strace, is the test's child.
	n.Prefix = []string{"strace", "-D", "-f", "-o", os.DevNull, "-e", "trace=" + calls, "-e", fmt.Sprintf("inject=%s:delay_enter=%d", calls, delay.Microseconds())}
}

// AwaitCaughtCall waits until the last FailCalls or HangCalls has met a call. A test
// that sees no other sign of that would pass, by luck, with a fault that misses.
func (n *Node) AwaitCaughtCall() {
	n.t.Helper()
	testenv.Eventually(n.t, func() error {
		if trace, _ := os.ReadFile(n.caughtCalls); !bytes.Contains(trace, []byte("(")) {
			return errors.New("the fault has met no call")
		}
		return nil
	})
}

func (n *Node) inject(calls, fault string, paths []string) (mend func()) {
	n.t.Helper()
	testenv.Need(n.t, "strace")
	log := fmt.Sprintf("%s.strace-%d", n.DataDir, time.Now().UnixNano())
	n.caughtCalls = log + ".calls"
	argv := []string{"strace", "-f", "-p", fmt.Sprint(n.Pid()), "-o", n.caughtCalls, "-e", "signal=none", "-e", "trace=" + calls, "-e", "inject=" + calls + ":" + fault}
	for _, path := range paths {
		argv = append(argv, "-P", path)
	}
	tracer := Spawn(n.t, log, argv...)
	testenv.Eventually(n.t, func() error {
		switch {
		case strings.Contains(tracer.Log(), "attached"), !n.Running():
			return nil
		case !tracer.Running():
			testenv.Lacks(n.t, "strace cannot attach to a node: "+tracer.Log())
		}
		return errors.New("strace has not attached")
	})
	return func() {
		tracer.Signal(syscall.SIGKILL) // the kernel lets the tracee go on
		tracer.ExitCode()
	}
}
