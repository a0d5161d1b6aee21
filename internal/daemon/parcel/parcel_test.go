package parcel

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/target"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pipes stand in for connections. Each has its number as its state, and in it.
func pipes(t *testing.T, count int) (sessions []target.Suspended) {
	for i := range count {
		r, w, err := os.Pipe()
		must(t, err)
		fmt.Fprint(w, i)
		must(t, w.Close())
		sessions = append(sessions, target.Suspended{Socket: r, State: fmt.Append(nil, i)})
	}
	return sessions
}

func expectPipes(t *testing.T, parcel *os.File, count int) {
	sessions, err := unpack(parcel)
	must(t, err)
	defer closeAll(sessions)
	if len(sessions) != count {
		t.Fatalf("got %d sessions, want %d", len(sessions), count)
	}
	for _, s := range sessions {
		if got, err := io.ReadAll(s.Socket); err != nil || string(got) != string(s.State) {
			t.Fatalf("the state %s came with the socket %s (%v)", s.State, got, err)
		}
	}
}

func TestAParcelTakesAllSessionsOfANode(t *testing.T) {
	parcel, err := pack(pipes(t, 2048))
	must(t, err)
	expectPipes(t, parcel, 2048)
}

func TestSystemdIsGivenTheParcel(t *testing.T) {
	path := filepath.Join(t.TempDir(), "notify")
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	must(t, err)
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	must(t, Leave(pipes(t, 3), t.TempDir()))
	for data, control := make([]byte, 100), make([]byte, 100); ; {
		n, length, _, _, err := systemd.ReadMsgUnix(data, control)
		must(t, err)
		if strings.HasPrefix(string(data[:n]), "FDSTORE=1\n") {
			messages, err := unix.ParseSocketControlMessage(control[:length])
			must(t, err)
			fds, err := unix.ParseUnixRights(&messages[0])
			must(t, err)
			expectPipes(t, os.NewFile(uintptr(fds[0]), "parcel"), 3)
			return
		}
	}
}

func TestAParcelOfALaterReleaseEndsItsSessions(t *testing.T) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM, 0)
	must(t, err)
	defer unix.Close(ends[0])
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	must(t, send(ends[0], version+1, w))
	must(t, w.Close())
	if _, err := unpack(os.NewFile(uintptr(ends[1]), "parcel")); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v, want the version refused", err)
	}
	_, err = io.ReadAll(r) // it ends only if no copy of w is left
	must(t, err)
}
