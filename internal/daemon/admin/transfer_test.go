package admin

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/api"
)

// transferNode tells how each transfer ended.
type transferNode struct {
	api.Volumes
	ended chan error
}

func (n transferNode) Import(ctx context.Context, _ string, _ api.Import, body io.Reader, _ api.Progress) error {
	_, err := io.Copy(io.Discard, body)
	if err == nil {
		time.Sleep(3 * transferTimeout) // a long flush
		err = ctx.Err()
	}
	n.ended <- err
	return err
}

func (n transferNode) Download(ctx context.Context, _, _ string, w io.Writer) (err error) {
	for err == nil {
		if _, err = io.WriteString(w, "data"); err == nil {
			time.Sleep(transferTimeout / 2)
			err = ctx.Err()
		}
	}
	n.ended <- err
	return err
}

// pipeListener has one connection.
type pipeListener chan net.Conn

func (l pipeListener) Close() error   { close(l); return nil }
func (l pipeListener) Addr() net.Addr { return &net.UnixAddr{} }

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// beginTransfer sends a request's head to a server with the real time-outs.
func beginTransfer(t *testing.T, route string, length int) (caller net.Conn, ended chan error) {
	caller, served := net.Pipe()
	listener, node, s := make(pipeListener, 1), transferNode{ended: make(chan error, 1)}, new(Server)
	listener <- served
	h := &handler{Options{Monitor: new(fakeNode), Volumes: node, Logger: zap.NewNop()}}
	s.serve(t.Context(), listener, h.mux(unguarded), h.Logger)
	t.Cleanup(func() { _, _ = caller.Close(), s.servers[0].Close() })
	_, err := fmt.Fprintf(caller, "POST /v1/volumes/db/%s HTTP/1.1\r\nHost: cardd\r\nContent-Length: %d\r\n\r\n{}\n", route, 3+length)
	must(t, err)
	return caller, node.ended
}

func TestAnImportMayBeSlowButNotStall(t *testing.T) {
	for _, missing := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			caller, ended := beginTransfer(t, "import", 30+missing)
			for range 30 {
				time.Sleep(transferTimeout / 2)
				_, err := io.WriteString(caller, "x")
				must(t, err)
			}
			lastByte := time.Now()
			if err := <-ended; (err != nil) != (missing > 0) || err != nil && time.Since(lastByte) != transferTimeout {
				t.Errorf("with %d bytes missing: %v after %v", missing, err, time.Since(lastByte))
			}
		})
	}
}

func TestADownloadMayBeSlowButNotStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		caller, ended := beginTransfer(t, "download", 0)
		response, err := http.ReadResponse(bufio.NewReader(caller), nil)
		must(t, err)
		defer response.Body.Close()
		defer caller.Close()
		got := make([]byte, 4*30)
		_, err = io.ReadFull(response.Body, got)
		if lastRead := time.Now(); err != nil || string(got) != strings.Repeat("data", 30) || <-ended == nil || time.Since(lastRead) > 2*transferTimeout {
			t.Errorf("got %q, %v; it ended %v later", got, err, time.Since(lastRead))
		}
	})
}

func unguarded(to route) http.Handler { return to.handler }
