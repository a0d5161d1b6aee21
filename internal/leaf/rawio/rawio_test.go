package rawio

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func TestReaderAndWriterBehaveAsTheirConnection(t *testing.T) {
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
	tooMuch := make([]byte, 64<<20)
	rest := NewWriter(far).Try(net.Buffers{[]byte("hel"), nil, []byte("lo"), tooMuch})
	must(far.Close())
	if len(rest) != 1 {
		t.Fatalf("%d pieces are left, want the last", len(rest))
	}
	if got, err := io.ReadAll(r); err != nil || !bytes.HasPrefix(got, []byte("hello")) || len(got)+len(rest[0]) != 5+len(tooMuch) {
		t.Fatalf("read %d bytes with %d left to send: %v", len(got), len(rest[0]), err)
	}
	must(near.Close())
	if _, err := r.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Fatalf("a closed connection: %v", err)
	}
}
