// Package disktest has what the tests of all backends share.
package disktest

import (
	"bytes"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

// Must stops the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Random returns n bytes that are never zero and compress a little.
func Random(rng *rand.Rand, n int64) []byte {
	p := make([]byte, n)
	for i := range p[:min(n, 251)] {
		p[i] = byte(1 + rng.IntN(255))
	}
	for filled := 251; filled < len(p); filled *= 2 {
		copy(p[filled:], p[:filled])
	}
	return p
}

// Range picks a range that is as often aligned as not, and more often short.
func Range(rng *rand.Rand, size int64) (off, length int64) {
	unit := []int64{1, 512, 4096, 65536}[rng.IntN(4)]
	off = disk.RoundDown(rng.Int64N(size), unit)
	length = disk.RoundUp(1+rng.Int64N(1<<rng.IntN(19)), unit)
	return off, min(length, size-off)
}

// Expect fails unless d has want at off.
func Expect(t testing.TB, d disk.Disk, want []byte, off int64) {
	t.Helper()
	got := bytes.Repeat([]byte{0xee}, len(want))
	Must(t, d.Read(got, off))
	if bytes.Equal(got, want) {
		return
	}
	for i := range got {
		if got[i] != want[i] {
			t.Fatalf("byte %d is %#x, want %#x", off+int64(i), got[i], want[i])
		}
	}
}

// Exercise runs random operations on d and on model, which start out alike,
// and fails if they ever differ.
func Exercise(t testing.TB, d disk.Disk, model []byte, rng *rand.Rand, steps int) {
	t.Helper()
	mapper := d.(interface {
		Mapped(off, length int64) (int64, bool, error)
	})
	for range steps {
		off, length := Range(rng, d.Size())
		if rng.IntN(10) == 0 {
			off = d.Size() - length
		}
		part := model[off : off+length]
		switch n := rng.IntN(40); {
		case n < 16:
			skew := rng.Int64N(2)
			p := Random(rng, length+skew)[skew:]
			Must(t, d.Write(p, off))
			copy(part, p)
		case n < 23:
			Must(t, d.Trim(off, length))
			clear(part)
		case n < 33:
			Expect(t, d, part, off)
		case n < 39:
			run, mapped, err := mapper.Mapped(off, length)
			Must(t, err)
			if run <= 0 || run > length || !mapped && !bytes.Equal(part[:run], make([]byte, run)) {
				t.Fatalf("Mapped(%d, %d) = %d, %v, which is wrong", off, length, run, mapped)
			}
		default:
			Must(t, d.Flush())
		}
	}
	Expect(t, d, model, 0)
}

// Interleave has several goroutines write and trim neighbouring pieces that
// share sectors and clusters, and fails if one undoes another's work.
func Interleave(t testing.TB, d disk.Disk, model []byte, piece int64) {
	t.Helper()
	const writers, rounds = 8, 12
	var group sync.WaitGroup
	for w := range int64(writers) {
		group.Go(func() {
			rng := rand.New(rand.NewPCG(uint64(w), 1))
			for round := range int64(rounds) {
				off := (round%((int64(len(model))/piece)/writers)*writers + w) * piece
				part, got := model[off:off+piece], make([]byte, piece)
				var err error
				if copy(part, Random(rng, piece)); rng.IntN(3) == 0 {
					clear(part)
					err = d.Trim(off, piece)
				} else {
					err = d.Write(part, off)
				}
				if err == nil {
					err = d.Read(got, off)
				}
				if err != nil || !bytes.Equal(got, part) {
					t.Errorf("the piece at %d did not read back: %v", off, err)
				}
			}
		})
	}
	group.Wait()
	Expect(t, d, model, 0)
}

// Race reads the first sector while it is rewritten, and fails if it is ever torn.
func Race(t testing.TB, d disk.Disk, model []byte) {
	t.Helper()
	const sector, rounds = 512, 1000
	write := func(value byte) error { return d.Write(bytes.Repeat([]byte{value}, sector), 0) }
	Must(t, write(0))
	var group sync.WaitGroup
	group.Go(func() {
		for round := range rounds {
			if err := write(byte(round)); err != nil {
				t.Error(err)
				return
			}
		}
	})
	got := make([]byte, sector)
	for range rounds {
		if err := d.Read(got, 0); err != nil || !bytes.Equal(got[1:], got[:sector-1]) {
			t.Errorf("the sector is neither old nor new: %v", err)
			break
		}
	}
	group.Wait()
	Must(t, d.Write(model[:sector], 0))
}

// Run runs a tool that must succeed, and returns its output.
func Run(t testing.TB, tool string, args ...string) string {
	t.Helper()
	testenv.Need(t, tool)
	out, err := exec.Command(tool, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", tool, args, err, out)
	}
	return string(out)
}

// Server is an NBD server on a loopback port that outlives its restarts.
type Server struct {
	URL     string
	t       testing.TB
	socket  *os.File
	process *exec.Cmd
}

// Serve starts nbdkit or qemu-nbd, by socket activation.
func Serve(t testing.TB, command ...string) *Server {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Must(t, err)
	defer listener.Close()
	s := &Server{URL: "nbd://" + listener.Addr().String(), t: t}
	s.socket, err = listener.File()
	Must(t, err)
	t.Cleanup(func() {
		s.Kill()
		s.socket.Close()
	})
	s.Restart(command...)
	return s
}

// Restart kills the server and starts another in its place.
func (s *Server) Restart(command ...string) {
	s.t.Helper()
	testenv.Need(s.t, command[0])
	s.Kill()
	process := exec.Command("sh", append([]string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh"}, command...)...)
	process.ExtraFiles = []*os.File{s.socket}
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Must(s.t, process.Start())
	s.process = process
}

// Pause stops the server, and returns once it has stopped.
func (s *Server) Pause() {
	Must(s.t, s.process.Process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(s.process.Process.Pid, nil, syscall.WUNTRACED, nil)
	Must(s.t, err)
}

// Resume undoes Pause.
func (s *Server) Resume() { Must(s.t, s.process.Process.Signal(syscall.SIGCONT)) }

// Kill ends the server. Connections are still accepted, and never answered.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Process.Kill()
		_ = s.process.Wait() // reports the signal
		s.process = nil
	}
}
