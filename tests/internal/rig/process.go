// Package rig runs the built cardd as real processes on loopback, for tests and benchmarks.
package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Process is a program that a test started. It dies with the test.
type Process struct {
	t       testing.TB
	command *exec.Cmd
	logPath string
	ended   chan struct{}
}

// Spawn starts a program with its output appended to logPath. If the test
// fails, the end of that file is shown.
func Spawn(t testing.TB, logPath string, argv ...string) *Process {
	t.Helper()
	_, statErr := os.Stat(logPath)
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(t, err)
	defer log.Close()
	p := &Process{t: t, command: exec.Command(argv[0], argv[1:]...), logPath: logPath, ended: make(chan struct{})}
	p.command.Stdout, p.command.Stderr = log, log
	p.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Must(t, p.command.Start())
	go func() {
		_ = p.command.Wait() // ExitCode reports it
		close(p.ended)
	}()
	t.Cleanup(func() {
		p.Kill()
		if statErr == nil {
			return // the first process of this log shows it
		}
		text := p.Log()
		if strings.Contains(text, "WARNING: DATA RACE") || strings.Contains(text, "\npanic: ") || strings.Contains(text, "fatal error: ") {
			t.Errorf("%s crashed or raced", argv[0])
		}
		if t.Failed() {
			t.Logf("--- end of %s ---\n%s", filepath.Base(logPath), text[max(0, len(text)-6000):])
		}
	})
	return p
}

// Pid is the process's ID.
func (p *Process) Pid() int { return p.command.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if err := p.command.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		p.t.Errorf("signal %v: %v", signal, err)
	}
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.ended
}

// Stop sends SIGTERM and expects a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if code := p.ExitCode(); code != 0 {
		p.t.Fatalf("exit status %d after SIGTERM", code)
	}
}

// ExitCode waits for the end. It is -1 after a signal.
func (p *Process) ExitCode() int {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(90 * time.Second):
		p.Signal(syscall.SIGQUIT) // its log then shows where it hangs
		<-p.ended
		p.t.Fatalf("the process did not end")
	}
	return p.command.ProcessState.ExitCode()
}

// Running reports whether the process has not yet ended.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Log is all that was printed to the process's log file.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.logPath)
	return string(text)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Run runs a tool to its end, and returns what it printed. A failure ends the test.
func Run(t testing.TB, argv ...string) string {
	t.Helper()
	output, err := exec.Command(argv[0], argv[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(argv, " "), err, output)
	}
	return string(output)
}

// FreeAddress reserves a loopback port until the test ends, so that a node can
// restart on it. The ports lie below those that the kernel hands out, and an
// abstract socket keeps other test processes off them.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for i := range 15000 {
		port := 15000 + (os.Getpid()*97+i)%15000
		lock, err := net.Listen("unix", fmt.Sprintf("@cardd-test-port-%d", port))
		if err != nil {
			continue
		}
		address := fmt.Sprintf("127.0.0.1:%d", port)
		if probe, err := net.Listen("tcp", address); err == nil {
			Must(t, probe.Close())
			t.Cleanup(func() { _ = lock.Close() })
			return address
		}
		Must(t, lock.Close())
	}
	t.Fatal("no free port")
	return ""
}
