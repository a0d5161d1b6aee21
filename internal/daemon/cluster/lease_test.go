package cluster

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	childRole   = "CARDD_TEST_CHILD"
	childConfig = "CARDD_TEST_CHILD_CONFIG"
)

// runChild is a node in a process of its own. It says when it holds a lease,
// and then answers each line of input with whether that lease still holds.
func runChild(role string) {
	var config Config
	if err := json.Unmarshal([]byte(os.Getenv(childConfig)), &config); err != nil {
		panic(err)
	}
	c, err := Start(config)
	if err != nil {
		panic(err)
	}
	disarm, err := c.Arm()
	for ; err != nil; disarm, err = c.Arm() {
		time.Sleep(time.Millisecond)
	}
	if role == "disarmed" {
		disarm()
	}
	epoch, _ := c.Lease()
	fmt.Println(epoch)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		held := c.LeaseHeld()
		current, _ := c.Lease()
		fmt.Println(held && current == epoch)
	}
	os.Exit(0)
}

type child struct {
	*exec.Cmd
	input  io.Writer
	output *bufio.Reader
	epoch  uint64
}

// startStoppedChild adds a process to the cluster and stops it with SIGSTOP.
func startStoppedChild(t *testing.T, role string, nodes []*testNode) *child {
	key, err := os.ReadFile(nodes[0].config.KeyFile)
	must(t, err)
	config, err := json.Marshal(testConfig(t, "child", string(key), nodes[0].address()))
	must(t, err)
	c := &child{Cmd: exec.Command(os.Args[0])}
	c.Env = append(os.Environ(), childRole+"="+role, childConfig+"="+string(config))
	c.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.input, err = c.StdinPipe()
	must(t, err)
	output, err := c.StdoutPipe()
	must(t, err)
	c.output = bufio.NewReader(output)
	must(t, c.Start())
	t.Cleanup(func() {
		_ = c.Process.Kill()
		_ = c.Wait()
	})
	_, err = fmt.Fscanln(c.output, &c.epoch)
	must(t, err)
	must(t, c.Process.Signal(syscall.SIGSTOP))
	must(t, nodes[0].Sync(patient(t)))
	until(t, "the child's lease is over", func() bool { return !nodes[0].State().Nodes["child"].Live })
	return c
}

func TestKillTimerEndsAStoppedProcess(t *testing.T) {
	t.Parallel()
	c := startStoppedChild(t, "armed", form(t, 2))
	// It must be dead already: resumed, it would answer.
	_ = c.Process.Signal(syscall.SIGCONT)
	_, _ = fmt.Fprintln(c.input)
	if line, err := c.output.ReadString('\n'); err == nil {
		t.Fatalf("the child outlived its lease and said %q", line)
	}
	_ = c.Wait()
	if status := c.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGKILL {
		t.Fatalf("the child ended with %v", c.ProcessState)
	}
}

func TestResumedProcessHasNoLeaseAndTakesANewOne(t *testing.T) {
	t.Parallel()
	nodes := form(t, 2)
	c := startStoppedChild(t, "disarmed", nodes)
	_, err := fmt.Fprintln(c.input)
	must(t, err)
	must(t, c.Process.Signal(syscall.SIGCONT))
	if line, err := c.output.ReadString('\n'); line != "false\n" {
		t.Fatalf("lease held after the pause: %q, %v", line, err)
	}
	until(t, "a new epoch", func() bool {
		node := nodes[0].State().Nodes["child"]
		return node.Live && node.Epoch > c.epoch
	})
}

func TestLeaseIsWaitedOutAcrossLeaders(t *testing.T) {
	t.Parallel()
	leader, rest := leaderFirst(t, form(t, 3))
	var epoch uint64
	var end time.Duration
	until(t, "the leader holds a lease", func() bool {
		epoch, end = leader.Lease()
		return epoch != 0
	})
	crash(leader.Cluster)
	for {
		changed := rest[0].Changed()
		if node := rest[0].State().Nodes[leader.config.Name]; !node.Live {
			break
		}
		<-changed
	}
	if early := end + leader.timing.Grace - clock.Now(); early > 0 {
		t.Fatalf("declared dead %v before its kill timer", early)
	}
}

func TestLeaderWithoutMajorityGrantsNothing(t *testing.T) {
	t.Parallel()
	leader, rest := leaderFirst(t, form(t, 3))
	var r *reign
	until(t, "a reign", func() bool { r = leader.reign.Load(); return r != nil })
	crash(rest[0].Cluster)
	crash(rest[1].Cluster)
	if _, err := r.confirm(patient(t), clock.Now()); !errors.Is(err, errNotLeader) {
		t.Fatalf("confirmed alone: %v", err)
	}
}

func TestNoEpochBeginsDuringOnLapse(t *testing.T) {
	t.Parallel()
	n := start(t, testConfig(t, "a", peer.GenerateKey()))
	entered, leave := make(chan struct{}), make(chan struct{})
	n.OnLapse(sync.OnceFunc(func() {
		close(entered)
		<-leave
	}))
	settled(t, n)
	must(t, n.Update(patient(t), func(tx *catalog.Tx) error {
		node := tx.Nodes["a"]
		node.Live, node.Draining = false, true
		tx.PutNode(node)
		return nil
	}))
	<-entered
	epoch := n.State().Nodes["a"].Epoch
	contend(t, []*testNode{n}, 10)()
	if n.LeaseHeld() || n.State().Nodes["a"].Epoch != epoch {
		t.Error("a lease began while the callback ran")
	}
	close(leave)
	settled(t, n)
	if node := n.State().Nodes["a"]; node.Epoch <= epoch || !node.Draining {
		t.Fatalf("after the lapse: %+v", node)
	}
}

func TestAPauseBeforePublishingRevivesNoLease(t *testing.T) {
	var c Cluster
	timing := nodelease.NewTiming(testTick)
	c.lease.init(timing, false)
	h, past := c.lease.holder, clock.Now()-timing.Lease
	call := h.Registered(past, h.Wake(0)[0].Call, 1)[0].Call
	c.lease.step(func(time.Duration) []nodelease.Action { return h.Renewed(past, call, timing.Lease) })
	past += timing.Renew
	call = h.Wake(past)[0].Call
	c.lease.step(func(time.Duration) []nodelease.Action { return h.Renewed(past, call, time.Hour) })
	if c.LeaseHeld() || h.State() != nodelease.Lapsing {
		t.Fatal("a late renewal revived the lease")
	}
}

func TestEntryFromAnotherRaftTermIsVoid(t *testing.T) {
	r, err := openReplica(t.TempDir(), &wake.Signal{}, zap.NewNop())
	must(t, err)
	defer r.close()
	change, err := (&catalog.Change{ClusterID: "x"}).Encode()
	must(t, err)
	for _, c := range []struct{ logged, revision uint64 }{{5, 0}, {3, 1}, {3, 1}} {
		r.Apply(&raft.Log{Term: c.logged, Data: logEntry(3, change)})
		if got := r.state.Load().Revision; got != c.revision {
			t.Fatalf("logged in Raft term %d: revision %d", c.logged, got)
		}
	}
}
