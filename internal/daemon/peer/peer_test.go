package peer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type node struct {
	*Transport
	address string
	logs    *observer.ObservedLogs
}

// never is a tick so long that no liveness check runs.
const never = time.Hour

func newNode(t testing.TB, name string, key Key, tick time.Duration) node {
	core, logs := observer.New(zap.InfoLevel)
	transport, err := New(Config{Name: name, Keys: []Key{key}, Logger: zap.New(core), Tick: tick})
	must(t, err)
	t.Cleanup(transport.Close)
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	transport.Serve(l)
	return node{transport, l.Addr().String(), logs}
}

func pair(t testing.TB, tick time.Duration) (a, b node) {
	a, b = newNode(t, "a", Key{1}, tick), newNode(t, "b", Key{1}, tick)
	a.SetPeers(map[string]string{"b": b.address})
	return a, b
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func until(t *testing.T, done func() bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !done() {
			return errors.New("still false")
		}
		return nil
	})
}

func echo(_ context.Context, from string, request, reply []byte) ([]byte, error) {
	return append(append(reply, from...), request...), nil
}

func quickEcho(from string, request, reply []byte) ([]byte, bool) {
	return append(append(reply, from...), request...), len(request)%2 == 0
}

func (n node) call(ctx context.Context, request []byte) error {
	_, err := n.Channel(ServiceCache).Brisk().Call(ctx, "b", request, nil)
	return err
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	t.Run("sealed", func(t *testing.T) { callConcurrently(t, false) })
	t.Run("over TLS", func(t *testing.T) { callConcurrently(t, true) })
}

func callConcurrently(t *testing.T, onlyTLS bool) {
	a, b := pair(t, never)
	a.onlyTLS = onlyTLS
	a.Handle(ServiceCache, echo, quickEcho)
	b.Handle(ServiceCache, echo, quickEcho)
	var callers sync.WaitGroup
	for seed := range 16 {
		callers.Go(func() {
			source := rand.NewChaCha8([32]byte{byte(seed)})
			random := rand.New(source)
			for i := range 100 {
				request := make([]byte, random.IntN(1<<random.IntN(18)))
				if i == 50 && seed < 2 {
					request = make([]byte, MaxMessage-1)
				}
				_, _ = source.Read(request[:min(len(request), 300<<10)])
				ctx, cancel := context.WithCancel(t.Context())
				if i%7 == 0 {
					go cancel()
				}
				reply, err := a.Channel(ServiceCache).Brisk().Call(ctx, []string{"a", "b", "b"}[i%3], request, []byte(">"))
				cancel()
				if i%7 == 0 && errors.Is(err, context.Canceled) {
					continue
				}
				if err != nil || !bytes.Equal(reply, append([]byte(">a"), request...)) {
					t.Errorf("request of %d bytes: reply of %d, %v", len(request), len(reply), err)
					return
				}
			}
		})
	}
	callers.Wait()
}

func TestErrorsSayWhetherTheHandlerRan(t *testing.T) {
	a, b := pair(t, never)
	a.SetPeers(map[string]string{"b": b.address, "impostor": b.address})
	b.Handle(ServiceCache, func(_ context.Context, _ string, request, _ []byte) ([]byte, error) {
		if len(request) > 0 {
			return make([]byte, MaxMessage+1), nil
		}
		return nil, errors.New("no such layer")
	}, nil)
	for request, want := range map[string]string{"": "no such layer", "large": "exceeds the limit"} {
		err := a.call(t.Context(), []byte(request))
		if remote, ok := errors.AsType[*fault.Remote](err); !ok || !strings.Contains(remote.Text, want) || errors.Is(err, ErrNotSent) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	for _, c := range []struct {
		node    string
		service Service
		size    int
	}{{"b", ServiceBank, 0}, {"a", ServiceBank, 0}, {"c", ServiceCache, 0}, {"impostor", ServiceCache, 0}, {"b", ServiceCache, MaxMessage + 1}} {
		if _, err := a.Channel(c.service).Call(t.Context(), c.node, make([]byte, c.size), nil); !errors.Is(err, ErrNotSent) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestHandlerContextEndsWithTheCaller(t *testing.T) {
	for _, how := range []string{"cancel", "close"} {
		a, b := pair(t, never)
		started, ended := make(chan struct{}), make(chan struct{})
		b.Handle(ServiceCache, func(ctx context.Context, _ string, _, _ []byte) ([]byte, error) {
			close(started)
			<-ctx.Done()
			close(ended)
			return nil, nil
		}, nil)
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			<-started
			map[string]func(){"cancel": cancel, "close": a.Close}[how]()
		}()
		if err := a.call(ctx, nil); err == nil || errors.Is(err, ErrNotSent) {
			t.Errorf("%s: %v", how, err)
		}
		<-ended
		cancel()
	}
}

// stall makes b stop reading from its socket at the next request.
func stall(t *testing.T, b node) (resume func()) {
	resumed := make(chan struct{})
	resume = sync.OnceFunc(func() { close(resumed) })
	t.Cleanup(resume)
	b.Handle(ServiceCache, echo, func(string, []byte, []byte) ([]byte, bool) {
		<-resumed
		return nil, true
	})
	return resume
}

func TestStalledPeerHoldsNoCallerAndNoOtherService(t *testing.T) {
	a, b := pair(t, never)
	resume := stall(t, b)
	b.Handle(ServiceVolume, echo, nil)
	request := make([]byte, MaxMessage)
	for sent := 0; ; {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		err := a.call(ctx, request)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		if !errors.Is(err, ErrNotSent) {
			sent += len(request)
		} else if sent == maxCallBytes {
			break
		}
		if sent > maxCallBytes {
			t.Fatal("the window did not close")
		}
	}
	_, err := a.Channel(ServiceVolume).Call(t.Context(), "b", nil, nil)
	must(t, err)
	resume()
	must(t, a.call(t.Context(), nil))
}

func TestStuckCallsHoldUpNoOtherOnAnElasticChannel(t *testing.T) {
	a, b := pair(t, never)
	var stuck atomic.Int32
	b.Handle(ServiceVolume, func(ctx context.Context, _ string, request, reply []byte) ([]byte, error) {
		if len(request) > 0 {
			stuck.Add(1)
			<-ctx.Done()
		}
		return reply, nil
	}, nil)
	channel, request := a.Channel(ServiceVolume).Elastic(), make([]byte, MaxMessage)
	const calls = 2 * maxCallBytes / MaxMessage
	for range calls {
		go func() { _, _ = channel.Call(t.Context(), "b", request, nil) }()
	}
	until(t, func() bool { return stuck.Load() == calls })
	_, err := channel.Call(t.Context(), "b", nil, nil)
	must(t, err)
}

func TestSilentPeerFailsOpenCallsAndComesBack(t *testing.T) {
	a, b := newNode(t, "a", Key{1}, 20*time.Millisecond), newNode(t, "b", Key{1}, never)
	a.SetPeers(map[string]string{"b": b.address})
	resume := stall(t, b)
	if err := a.call(t.Context(), nil); err == nil || errors.Is(err, ErrNotSent) {
		t.Fatal(err)
	}
	resume()
	until(t, func() bool { return a.call(t.Context(), nil) == nil })
}

func TestSlowHandlerIsNotTakenForDead(t *testing.T) {
	a, b := pair(t, 50*time.Millisecond)
	b.Handle(ServiceCache, func(ctx context.Context, _ string, _, _ []byte) ([]byte, error) {
		time.Sleep(2 * deadTicks * 50 * time.Millisecond)
		return nil, ctx.Err()
	}, nil)
	// A starved machine can lose one call; without pings all would be lost.
	until(t, func() bool { return a.call(t.Context(), nil) == nil })
}

func TestRefusalsAreLoggedOnceOnBothSides(t *testing.T) {
	for reason, spoil := range map[error]func(a, b node){
		ErrWrongKey:     func(a, _ node) { must(t, a.SetKeys([]Key{{2}})) },
		ErrOtherCluster: func(a, b node) { a.SetCluster("x"); b.SetCluster("y") },
	} {
		a, b := pair(t, never)
		b.Handle(ServiceCache, echo, nil)
		spoil(a, b)
		for range 3 {
			if _, err := a.DialStream(t.Context(), b.address); !errors.Is(err, reason) {
				t.Fatalf("want %v, got %v", reason, err)
			}
		}
		if err := a.call(t.Context(), nil); !errors.Is(err, reason) || !errors.Is(err, ErrNotSent) {
			t.Fatalf("want %v, got %v", reason, err)
		}
		until(t, func() bool {
			return a.logs.FilterMessageSnippet(reason.Error()).Len() == 1 && b.logs.FilterMessageSnippet(reason.Error()).Len() == 1
		})
	}
}

func TestRetiredKeyEndsOpenConnections(t *testing.T) {
	a, b := newNode(t, "a", Key{1}, never), newNode(t, "b", Key{1}, 2*time.Millisecond)
	a.SetPeers(map[string]string{"b": b.address})
	b.Handle(ServiceCache, echo, quickEcho)
	must(t, a.call(t.Context(), nil))
	// The caller still accepts the callee, but not the other way round.
	must(t, a.SetKeys([]Key{{1}, {2}}))
	must(t, b.SetKeys([]Key{{2}}))
	until(t, func() bool { return errors.Is(a.call(t.Context(), nil), ErrWrongKey) })
}

func TestDatagrams(t *testing.T) {
	a, b := pair(t, never)
	packet := a.Encrypt([]byte("gossip"))
	must(t, b.SetKeys([]Key{{2}, {1}}))
	if plain, ok := b.Decrypt(packet, "host"); !ok || string(plain) != "gossip" || bytes.Contains(packet, plain) {
		t.Fatalf("%q", plain)
	}
	if _, ok := a.Decrypt(b.Encrypt(nil), "host"); ok || a.logs.FilterMessageSnippet("wrong cluster key").Len() != 1 {
		t.Fatal("a datagram under another key was not refused aloud")
	}
}

func TestIdleStrangersDoNotKeepPeersOut(t *testing.T) {
	a, b := pair(t, never)
	b.Handle(ServiceCache, echo, nil)
	var closed atomic.Int32
	for range maxUnauthenticated + 10 {
		conn, err := net.Dial("tcp", b.address)
		must(t, err)
		defer conn.Close()
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			closed.Add(1)
		}()
	}
	must(t, a.call(t.Context(), nil))
	until(t, func() bool { return closed.Load() >= 10 })
}

func FuzzFrames(f *testing.F) {
	f.Add(append(appendHeader(appendHeader(nil, framePing, 0, 0), frameRequest, 7, 3), "abc"...))
	f.Add(appendHeader(nil, frameReply, 1, MaxMessage+1))
	f.Add(appendHeader(nil, 0, 1, 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		frames := frameReader{source: bufio.NewReader(bytes.NewReader(data))}
		var again []byte
		for f, err := frames.next(); err == nil; f, err = frames.next() {
			again = append(appendHeader(again, f.kind, f.id, len(f.payload.Bytes)), f.payload.Bytes...)
			f.payload.Release()
		}
		if !bytes.HasPrefix(data, again) {
			t.Fatalf("parsed %x out of %x", again, data)
		}
	})
}

func FuzzHello(f *testing.F) {
	var seed bytes.Buffer
	must(f, writeHello(&seed, hello{Version: oldestVersion, Service: ServiceCache, Name: "a"}))
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		h, err := readHello(bytes.NewReader(data))
		if err == nil && agree(hello{Version: 2, Service: h.Service}, h) == nil && (h.Version > 2 || h.newest() < 2) {
			t.Fatalf("agreed with %+v", h)
		}
	})
}

func BenchmarkCall(b *testing.B) {
	block := make([]byte, 4096)
	for name, c := range map[string]struct {
		quick bool
		depth int
	}{"quick/depth1": {true, 1}, "handler/depth1": {false, 1}, "quick/depth32": {true, 32}, "handler/depth32": {false, 32}} {
		b.Run(name, func(b *testing.B) {
			from, to := pair(b, time.Second)
			to.Handle(ServiceCache,
				func(_ context.Context, _ string, _, reply []byte) ([]byte, error) {
					return append(reply, block...), nil
				},
				func(_ string, _, reply []byte) ([]byte, bool) { return append(reply, block...), c.quick })
			b.ReportAllocs()
			var callers sync.WaitGroup
			for range c.depth {
				callers.Go(func() {
					request, reply := make([]byte, 64), make([]byte, 0, len(block))
					for range b.N / c.depth {
						if _, err := from.Channel(ServiceCache).Call(b.Context(), "b", request, reply); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			callers.Wait()
		})
	}
}
