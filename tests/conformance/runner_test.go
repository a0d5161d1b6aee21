// Package conformance runs libiscsi's iscsi-test-cu against a volume. That
// program counts a skipped test as passed; this package tells them apart.
package conformance

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

const (
	program = "iscsi-test-cu"
	// limit is for one test, and long, so that only a hang reaches it.
	limit = 2 * time.Minute
)

// defective has the tests that no correct target can pass, and why.
var defective = map[string]string{
	"ALL.iSCSITMF.LUNResetSimpleAsync": "it asserts on the reset's result before it has sent the reset (libiscsi 1.19)",
	"ALL.GetLBAStatus.UnmapSingle":     "it asks about block i+1 and wants an answer from the next physical block on, which QEMU takes as an I/O error",
}

// The idle tests wait seconds for an answer that must not come. They run beside
// the dataOnly tests, which neither reserve nor raise unit attentions.
var (
	idle     = regexp.MustCompile(`^ALL\.iSCSIcmdsn\.`)
	dataOnly = regexp.MustCompile(`^ALL\.(CompareAndWrite|OrWrite|Unmap|(Read|Write|Verify|WriteVerify|WriteSame)\d+)\.`)
)

// Summary counts the tests of a Run.
type Summary struct{ Passed, Failed, Skipped int }

func (s Summary) String() string {
	return fmt.Sprintf("%d passed, %d failed, %d skipped", s.Passed, s.Failed, s.Skipped)
}

// Run overwrites the volume at urls[0], such as iscsi://127.0.0.1:3260/IQN/0,
// which should be new and have 512-byte sectors: one test ignores the transfer
// limit with larger ones. Further URLs are other paths to it, for the multipath
// tests. Each failure is an error of t, and each skip is logged.
func Run(t testing.TB, urls ...string) Summary {
	t.Helper()
	testenv.Need(t, program)
	listing, err := exec.Command(program, "--list").Output()
	tests := regexp.MustCompile(`(?m)^ALL\.\w+\.\S+$`).FindAllString(string(listing), -1)
	if len(tests) == 0 {
		t.Fatalf("%s lists no tests (error: %v)", program, err)
	}
	var (
		s  Summary
		mu sync.Mutex
	)
	run := func(test string) {
		skipped, err := runOne(t.Context(), test, urls)
		mu.Lock()
		defer mu.Unlock()
		switch {
		case err != nil:
			s.Failed++
			t.Errorf("%s failed: %v", test, err)
		case skipped != "":
			s.Skipped++
			t.Logf("%s skipped: %s", test, skipped)
		default:
			s.Passed++
		}
	}
	var background sync.WaitGroup
	for _, test := range tests {
		if idle.MatchString(test) {
			background.Go(func() { run(test) })
		}
	}
	// The order matters: MultipathIO.CompareAndWrite zeroes 256 blocks but uses
	// 257, and so relies on what the tests listed before it leave behind.
	for _, test := range tests {
		if !dataOnly.MatchString(test) {
			background.Wait()
		}
		if !idle.MatchString(test) {
			run(test)
		}
	}
	background.Wait()
	t.Log(s)
	return s
}

// runOne gives a test its own process, so that a crash or hang costs only that test.
func runOne(ctx context.Context, test string, urls []string) (skipped string, err error) {
	if why := defective[test]; why != "" {
		return "the test is defective: " + why, nil
	}
	if !strings.Contains(test, ".MultipathIO.") {
		urls = urls[:1]
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, append([]string{"--dataloss", "--test", test}, urls...)...)
	// Left behind, it would log in again for ever.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%w:\n%s", err, output)
	}
	skipped, passed := judge(string(output))
	if !passed {
		return "", fmt.Errorf("it reports no pass:\n%s", output)
	}
	return skipped, nil
}

var (
	// onePassed matches the summary row: total, ran, passed, failed.
	onePassed = regexp.MustCompile(`(?m)^\s+tests\s+\d+\s+1\s+1\s+0\b`)
	skipNote  = regexp.MustCompile(`\[SKIPPED\]\s*(.*)`)
)

// judge reads one test's output. Only notes between the test's name and its
// verdict count: the probes before and after it print skips of their own.
func judge(output string) (skipped string, passed bool) {
	if !onePassed.MatchString(output) {
		return "", false
	}
	_, body, _ := strings.Cut(output, "Test:")
	body, _, _ = strings.Cut(body, "passed")
	if note := skipNote.FindStringSubmatch(body); note != nil {
		return note[1], true
	}
	return "", true
}
