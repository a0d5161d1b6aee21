package bank

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

// tap relays connections, and keeps all that passes.
type tap struct {
	mu   sync.Mutex
	seen []byte
}

func (w *tap) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seen = append(w.seen, p...)
	return len(p), nil
}

func (w *tap) relay(t *testing.T, to string) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	pass := func(dst, src net.Conn) {
		_, _ = io.Copy(io.MultiWriter(w, dst), src) // it ends with either side
		dst.Close()
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := net.Dial("tcp", to); err == nil {
				go pass(near, far)
				go pass(far, near)
			}
		}
	}()
	return listener.Addr().String()
}

// remembers reports whether the writable memory of a process of this test contains text.
func remembers(t *testing.T, p *rig.Process, text string) bool {
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", p.Pid()))
	rig.Must(t, err)
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", p.Pid()))
	rig.Must(t, err)
	defer memory.Close()
	chunk := make([]byte, mib+len(text))
	for line := range strings.Lines(string(maps)) {
		var from, to uint64
		var access string
		_, err := fmt.Sscanf(line, "%x-%x %s", &from, &to, &access)
		rig.Must(t, err)
		for ; from < to && strings.HasPrefix(access, "rw"); from += mib {
			n, _ := memory.ReadAt(chunk[:min(uint64(len(chunk)), to-from)], int64(from)) // it may have been unmapped since
			if bytes.Contains(chunk[:n], []byte(text)) {
				return true
			}
		}
	}
	return false
}

func TestAVolunteerSeesNoPlaintext(t *testing.T) {
	t.Parallel()
	const secret = "the payroll of 2026"
	data := bytes.Repeat([]byte(secret), mib)[:8*mib]
	path, _ := rig.Image(t, 1, len(data))
	disk := rig.SharedDisk(t, path, rig.Far)
	c, n := oneNode(t, rig.M{"name": "db", "backend": disk.URL, "write": "back"})
	prove(t, c, "desk")
	var traffic tap
	v := c.Volunteer("desk", "32MiB", "--join", traffic.relay(t, n.Gossip))
	awaitJournal(t, n, 1)

	// The cache tier, a buffer and a journal that cannot drain.
	s := n.Login("db")
	rig.Write(t, s, data, 0)
	await(t, n, "a read from the volunteer", func(status api.Status) bool {
		rig.Expect(t, s, data, 0)
		return status.Reads.Volunteer > 0
	})
	expectBuffer(t, n, "PUT", "payroll?reliability=low", data[:mib], 204)
	disk.Signal(syscall.SIGSTOP)
	rig.Write(t, s, data[:mib], 0)

	if remembers(t, v, secret) {
		t.Error("the volunteer's memory has plaintext")
	}
	if !remembers(t, n.Process, secret) {
		t.Error("the search is blind: it finds none in the node either")
	}
	traffic.mu.Lock()
	defer traffic.mu.Unlock()
	if len(traffic.seen) < 4*mib || bytes.Contains(traffic.seen, []byte(secret)) {
		t.Errorf("the %d bytes of traffic are too few, or have plaintext", len(traffic.seen))
	}
}
