package operator

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// TestCommands runs testdata/*.txtar. Each has a node that CARDD_CONFIG names, and these commands:
//
//	start            starts the node
//	exits N ARG...   runs cardd, and expects that exit status
//	json ARG...      runs cardd with --json, and expects one JSON value
func TestCommands(t *testing.T) {
	t.Parallel()
	binary := rig.Binary(t)
	exits := func(ts *testscript.TestScript, _ bool, args []string) {
		err, got := ts.Exec(binary, args[1:]...), 0
		if exit, ok := errors.AsType[*exec.ExitError](err); ok {
			got = exit.ExitCode()
		} else {
			ts.Check(err)
		}
		if strconv.Itoa(got) != args[0] {
			ts.Fatalf("exit status %d, want %s", got, args[0])
		}
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			c := rig.New(env.T().(testing.TB), 1)
			c.Join(1)
			c.Nodes[0].WriteConfig()
			env.Values["cluster"] = c
			env.Setenv("CARDD_CONFIG", c.Nodes[0].ConfigPath)
			env.Setenv("POOL", c.Pool)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"start": func(ts *testscript.TestScript, _ bool, _ []string) { ts.Value("cluster").(*rig.Cluster).Start() },
			"exits": exits,
			"json": func(ts *testscript.TestScript, _ bool, args []string) {
				exits(ts, false, append([]string{"0", "--json"}, args...))
				if !json.Valid([]byte(ts.ReadFile("stdout"))) {
					ts.Fatalf("that is not JSON")
				}
			},
		},
	})
}

// terminal runs a command on a pseudo-terminal, and returns a way to type.
func terminal(t *testing.T, n *rig.Node, command string) (*rig.Process, *os.File) {
	testenv.Need(t, "script")
	keys := filepath.Join(t.TempDir(), "keys")
	rig.Run(t, "mkfifo", keys)
	keyboard, err := os.OpenFile(keys, os.O_RDWR, 0)
	rig.Must(t, err)
	t.Cleanup(func() { _ = keyboard.Close() })
	line := fmt.Sprintf("'%s' %s --config '%s'", n.Binary, command, n.ConfigPath)
	return spawn(t, "sh", "-c", `exec script --quiet --flush --return --command "$0" /dev/null <"$1"`, line, keys), keyboard
}

func TestOnATerminal(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, rig.M{"name": "db", "size": "8MiB"}).Nodes[0]
	press := func(p *rig.Process, keyboard *os.File, keys string, status int) {
		t.Helper()
		_, err := keyboard.WriteString(keys)
		rig.Must(t, err)
		if got := p.ExitCode(); got != status {
			t.Errorf("exit status %d after %q, want %d", got, keys, status)
		}
	}
	for _, c := range []struct {
		answer string
		status int
	}{{"\n", 1}, {"y\n", 0}} {
		n.Cardd("volume", "export", "db", filepath.Join(n.Config["pool"].(string), fmt.Sprint("copy", c.status)))
		ask, keyboard := terminal(t, n, "volume delete db")
		awaitOutput(t, ask, "Go ahead? [y/N]")
		press(ask, keyboard, c.answer, c.status)
	}
	n.Cardd("volume", "create", "web", "--size", "8MiB")
	warm, _ := terminal(t, n, "warm web")
	awaitOutput(t, warm, "100%")

	top, keyboard := terminal(t, n, "top --interval 100ms")
	awaitOutput(t, top, "READS FROM")
	n.Cardd("volume", "create", "later", "--size", "8MiB")
	awaitOutput(t, top, "later")
	n.Stop()
	awaitOutput(t, top, "OLD DATA")
	press(top, keyboard, "q", 0)
	if !strings.HasSuffix(top.Log(), "\x1b[?25h\x1b[?1049l") {
		t.Error("top did not give the screen back")
	}
}

// expectSample runs `cardd serve` with no config, as a user with an empty home.
func expectSample(t *testing.T, cardd ...string) {
	t.Helper()
	testenv.Need(t, "qemu-img")
	run := func(args ...string) []string { return append(cardd[:len(cardd):len(cardd)], args...) }
	node := spawn(t, run("serve")...)
	awaitOutput(t, node, "Ctrl-C stops it")
	expectText(t, rig.Run(t, "sh", "-c", regexp.MustCompile(`qemu-img .*`).FindString(node.Log())), "1 GiB")
	data := rig.Random(1, mib)
	rig.Write(t, login(t, "127.0.0.1:3260", "sample"), data, 0)
	node.Stop()
	node = spawn(t, run("serve")...)
	rig.Expect(t, login(t, "127.0.0.1:3260", "sample"), data, 0)
	awaitOutput(t, node, "Ctrl-C stops it")
	expectText(t, rig.Run(t, run("volume", "create", "more", "--size", "1G")...), "LUN 0")
	node.Stop()
}

// hideInstallation covers what an installed cardd keeps on this host.
func hideInstallation(t *testing.T) {
	if _, err := os.Stat("/etc/cardd"); err == nil {
		rig.Run(t, "mount", "--bind", t.TempDir(), "/etc/cardd")
	}
	if _, err := os.Stat("/var/lib/cardd"); err == nil {
		rig.Run(t, "mount", "--bind", t.TempDir(), "/var/lib/cardd")
	}
}

func TestServeWithNoConfigAndNoRoot(t *testing.T) {
	t.Parallel()
	if needRoot(t); !isolate(t) {
		return
	}
	hideInstallation(t)
	home := openDir(t)
	rig.Run(t, "install", rig.Binary(t), home+"/cardd")
	expectSample(t, as("65534", "65534", "env", "-i", "HOME="+home, home+"/cardd")...)
}

// TestFirstCluster follows what `cardd init` prints, on three hosts.
func TestFirstCluster(t *testing.T) {
	t.Parallel()
	if !isolate(t) {
		return
	}
	dir, cardd := t.TempDir(), rig.Binary(t)
	rig.Run(t, "sh", "-ec", "ip link add lan type bridge; ip address add 10.0.0.254/24 dev lan; ip link set lan up")
	next := "cardd init " + dir + "/etc/cardd.yaml --pool " + dir + "/pool"
	var hosts [3]func(string) []string
	for i := range hosts {
		name := fmt.Sprint("host", i+1)
		rig.Run(t, "sh", "-ec", `mkdir -p $2/$0 $2/etc; ip netns add $0; ip link add $0 up master lan type veth peer eth0 netns $0
			ip -n $0 address add 10.0.0.$1/24 dev eth0; ip -n $0 link set eth0 up; ip -n $0 link set lo up`, name, strconv.Itoa(i+1), dir)
		// Each host has its own name, and its own files under one path.
		hosts[i] = func(command string) []string {
			return []string{"ip", "netns", "exec", name, "unshare", "--uts", "sh", "-ec",
				"hostname $1; mount --bind $2/$1 $2/etc; exec $0" + strings.TrimPrefix(command, "cardd"), cardd, name, dir}
		}
		if i > 0 {
			rig.Run(t, "cp", "-p", dir+"/host1/cluster.key", dir+"/"+name)
		}
		guide := rig.Run(t, hosts[i](next+" --data-dir "+dir+"/etc/data")...)
		expectText(t, guide, fmt.Sprintf("for node %s at 10.0.0.%d:7946", name, i+1))
		next = regexp.MustCompile(`cardd init .*`).FindString(guide)
		awaitOutput(t, spawn(t, hosts[i](regexp.MustCompile(`cardd serve .*`).FindString(guide))...), "\tready")
	}
	config := " --config " + dir + "/etc/cardd.yaml"
	rig.Run(t, hosts[2]("cardd volume create db --size 1GiB --allow 10.0.0.0/24"+config)...)
	expectWritable(t, "db", "10.0.0.1:3260", "10.0.0.2:3260", "10.0.0.3:3260")
	testenv.Eventually(t, func() error {
		argv := hosts[1]("cardd doctor" + config)
		// The test's own directory may be in RAM, which the doctor does not like.
		output, _ := exec.Command(argv[0], argv[1:]...).CombinedOutput()
		if failed := regexp.MustCompile(`FAIL  [^d].*`).Find(output); failed != nil || !strings.Contains(string(output), "ok    shared storage") {
			return errors.New(string(output))
		}
		return nil
	})
}
