package operator

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// browser drives one tab of headless Chromium over the DevTools protocol.
type browser struct {
	t        testing.TB
	commands *os.File
	replies  *os.File
	reader   *bufio.Reader
	id       int
	session  string
	// complaints are uncaught exceptions, failed loads and breaches of the content policy.
	complaints []string
}

func openBrowser(t testing.TB) *browser {
	testenv.Need(t, "chromium")
	theirCommands, commands, err := os.Pipe()
	rig.Must(t, err)
	replies, theirReplies, err := os.Pipe()
	rig.Must(t, err)
	// Not t.TempDir, whose removal fails the test if a dying child still writes.
	profile, err := os.MkdirTemp("", "cardd-browser")
	rig.Must(t, err)
	chromium := exec.Command("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
		"--disable-background-networking", "--disable-component-update", "--no-proxy-server", "--hide-scrollbars",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		chromium.Args = append(chromium.Args, "--no-sandbox")
	}
	chromium.Env = append(os.Environ(), "TMPDIR="+profile)
	chromium.ExtraFiles = []*os.File{theirCommands, theirReplies}
	chromium.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	rig.Must(t, chromium.Start())
	theirCommands.Close()
	theirReplies.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-chromium.Process.Pid, syscall.SIGKILL)
		_ = chromium.Wait()
		commands.Close()
		replies.Close()
		os.RemoveAll(profile)
	})
	b := &browser{t: t, commands: commands, replies: replies, reader: bufio.NewReader(replies)}
	tab := b.call("Target.createTarget", rig.M{"url": "about:blank"})
	b.session = b.call("Target.attachToTarget", rig.M{"targetId": tab["targetId"], "flatten": true})["sessionId"].(string)
	b.call("Runtime.enable", rig.M{})
	b.call("Log.enable", rig.M{})
	return b
}

func (b *browser) call(method string, params rig.M) rig.M {
	b.t.Helper()
	b.id++
	command := rig.M{"id": b.id, "method": method, "params": params}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	data, err := json.Marshal(command)
	rig.Must(b.t, err)
	_, err = b.commands.Write(append(data, 0))
	rig.Must(b.t, err)
	rig.Must(b.t, b.replies.SetReadDeadline(time.Now().Add(2*time.Minute)))
	for {
		line, err := b.reader.ReadString(0)
		rig.Must(b.t, err)
		var reply struct {
			ID            int
			Method        string
			Result, Error rig.M
		}
		rig.Must(b.t, json.Unmarshal([]byte(line[:len(line)-1]), &reply))
		switch {
		case reply.Error != nil:
			b.t.Fatalf("%s: %v", method, reply.Error)
		case reply.ID == b.id:
			return reply.Result
		case reply.Method == "Runtime.exceptionThrown", reply.Method == "Log.entryAdded" && strings.Contains(line, `"level":"error"`):
			b.complaints = append(b.complaints, line)
		}
	}
}

func (b *browser) eval(expression string) any {
	b.t.Helper()
	reply := b.call("Runtime.evaluate", rig.M{"expression": expression, "returnByValue": true, "awaitPromise": true})
	if reply["exceptionDetails"] != nil {
		b.t.Fatalf("%s: %v", expression, reply["result"])
	}
	return reply["result"].(rig.M)["value"]
}

// until waits for an expression to be true.
func (b *browser) until(expression string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if b.eval("(async () => { try { return await ("+expression+") } catch { return false } })()") != true {
			return fmt.Errorf("not true: %s\n%.3000s", expression, b.eval("document.body.innerText"))
		}
		return nil
	})
}

// press gives an element the focus, and presses Enter.
func (b *browser) press(selector string) {
	b.t.Helper()
	b.eval(fmt.Sprintf("document.querySelector(%q).focus()", selector))
	for _, kind := range []string{"keyDown", "keyUp"} {
		b.call("Input.dispatchKeyEvent", rig.M{"type": kind, "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"})
	}
}

// fill types over what an input holds.
func (b *browser) fill(selector, text string) {
	b.t.Helper()
	b.eval(fmt.Sprintf("{ const input = document.querySelector(%q); input.focus(); input.select() }", selector))
	b.call("Input.insertText", rig.M{"text": text})
}

func (b *browser) visit(n *rig.Node, place string) {
	b.call("Page.navigate", rig.M{"url": "http://" + n.Admin + "/" + place})
}

// await waits until the element's visible text contains want.
func (b *browser) await(selector, want string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if got := fmt.Sprint(b.eval(fmt.Sprintf("document.querySelector(%q)?.innerText", selector))); !strings.Contains(got, want) {
			return fmt.Errorf("%s lacks %q: %s", selector, want, got)
		}
		return nil
	})
}

func (b *browser) emulate(width int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", rig.M{"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false})
	b.call("Emulation.setEmulatedMedia", rig.M{"features": []rig.M{{"name": "prefers-color-scheme", "value": scheme}}})
}
