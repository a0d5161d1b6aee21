package rawio

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func TestReaderBehavesAsItsConnection(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	defer listener.Close()
	far, err := net.Dial("tcp", listener.Addr().String())
	must(err)
	near, err := listener.Accept()
	must(err)
	r := NewReader(near)

	must(near.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if _, err := r.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("a silent peer: %v", err)
	}
	must(near.SetReadDeadline(time.Time{}))
	raw, err := far.(*net.TCPConn).SyscallConn()
	must(err)
	must(raw.Write(func(fd uintptr) bool { return TryWrite(fd, []byte("hello")) == 5 }))
	must(far.Close())
	if got, err := io.ReadAll(r); err != nil || string(got) != "hello" {
		t.Fatalf("read %q, %v", got, err)
	}
	must(near.Close())
	if _, err := r.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Fatalf("a closed connection: %v", err)
	}
}
