package iscsi

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target/internal/scsi"
)

const largestTask = scsi.MaxTransfer + taskOverhead

func TestPingIsAnsweredWithBackendBlockedAndWindowFull(t *testing.T) {
	f := start(t, func(s *setup) { s.limits.taskBytes, s.limits.earlyBytes = 2<<20, 1<<20 })
	s := f.dial(initiator.Options{FirstBurst: 48 << 10})
	release := f.unit.hold(t)
	const size = diskSize / commandWindow
	data := noise(1, diskSize)
	var tasks []*initiator.Task
	for at := 0; at < diskSize; at += size {
		tasks = append(tasks, begin(t, s, write(at, data[at:at+size])))
	}
	check(t, s.Ping(t.Context()))
	stats := f.Stats()
	equal(t, "tasks", stats.Tasks, commandWindow)
	if stats.BufferBytes > 3<<20 || stats.Resolicited == 0 {
		t.Fatalf("memory did not run short, or was overdrawn: %+v", stats)
	}
	release()
	finish(t, tasks...)
	equal(t, "written", f.unit.holds(0, data), true)
}

func TestManySessionsOfLargeTransfersStayInBudget(t *testing.T) {
	const budget, size = 6 << 20, 1 << 20
	f := start(t, func(s *setup) { s.limits.taskBytes = budget })
	var load, watch sync.WaitGroup
	for range 4 {
		s := f.dial(initiator.Options{})
		for i := range 32 {
			load.Go(func() {
				off, got := i%8*size, make([]byte, size)
				want := diskImage[off : off+size]
				if i%4 == 0 {
					if err := s.Write(t.Context(), want, int64(off)); err != nil {
						t.Error(err)
					}
				}
				if err := s.Read(t.Context(), got, int64(off)); err != nil || !bytes.Equal(got, want) {
					t.Errorf("wrong data, or %v", err)
				}
			})
		}
	}
	done := make(chan struct{})
	watch.Go(func() {
		for {
			if n := f.Stats().BufferBytes; n > budget+largestTask+defaultLimits.earlyBytes {
				t.Errorf("%d bytes of buffers", n)
			}
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	load.Wait()
	close(done)
	watch.Wait()
	await(t, "an empty budget", func() bool { return f.Stats().BufferBytes == 0 && f.Stats().Tasks == 0 })
}

func TestStalledTargetLeavesMemoryForOthers(t *testing.T) {
	const healthy = "iqn.2026-12.test:healthy"
	f := start(t, func(s *setup) { s.others = []Target{{Name: healthy, Unit: newTestUnit(t)}} })
	var stalled []*peer
	for range 16 {
		stalled = append(stalled, f.raw())
	}
	f.unit.hold(t)
	for _, p := range stalled {
		for range 32 {
			p.send(p.command(flagFinal|flagRead, 0, 1<<20), nil)
		}
		p.ping()
	}
	s := f.dial(initiator.Options{Target: healthy})
	finish(t, begin(t, s, write(0, noise(1, scsi.MaxTransfer))), begin(t, s, read(0, scsi.MaxTransfer)), begin(t, s, read(0, 1<<20)))
}

func TestManyStalledTargetsLeaveMemoryForOthers(t *testing.T) {
	stalled := newTestUnit(t)
	f := start(t, func(s *setup) {
		for i := range 12 {
			s.others = append(s.others, Target{Name: fmt.Sprint("iqn.2026-12.test:stalled", i), Unit: stalled})
		}
	})
	var sessions []*initiator.Session
	for i := range 12 {
		sessions = append(sessions, f.dial(initiator.Options{Target: fmt.Sprint("iqn.2026-12.test:stalled", i)}))
	}
	stalled.hold(t)
	for _, s := range sessions {
		for range 8 {
			begin(t, s, read(0, 1<<20))
		}
		check(t, s.Ping(t.Context()))
	}
	s := f.dial(initiator.Options{})
	finish(t, begin(t, s, write(0, noise(1, scsi.MaxTransfer))), begin(t, s, read(0, 1<<20)))
}

func TestInitiatorThatNeverReadsStopsNeitherItsReaderNorOthers(t *testing.T) {
	f := start(t)
	p := f.raw()
	for range commandWindow - 1 {
		p.send(p.command(flagFinal|flagRead, 0, scsi.MaxTransfer), nil)
	}
	s := f.dial(initiator.Options{})
	finish(t, begin(t, s, read(0, scsi.MaxTransfer)))
	p.send(p.request(opLogout, flagFinal), nil)
	await(t, "the logout to be read", func() bool { return f.unit.detached.Load() == 1 })
}

func TestStalledPeersAreDropped(t *testing.T) {
	for want, stall := range map[error]func(*peer){
		errHalfPDU: func(p *peer) { p.sendBytes(make([]byte, 10)) },
		errNoData:  func(p *peer) { p.send(p.command(flagFinal|flagWrite, 0, 1<<20), nil) },
		errNotReading: func(p *peer) {
			var wire []byte
			for range 64 {
				wire = append(wire, p.frame(p.command(flagFinal|flagRead, 0, 1<<20), nil)...)
			}
			p.sendBytes(wire)
		},
	} {
		f := start(t, func(s *setup) { s.limits.stall = 100 * time.Millisecond })
		stall(f.raw())
		await(t, "the drop", func() bool { return f.Stats().Connections == 0 })
		equal(t, "reason", f.logs.FilterMessageSnippet("dropped").All()[0].ContextMap()["reason"], any(want.Error()))
	}
}

func TestUnfinishedLoginTimesOut(t *testing.T) {
	f := start(t, func(s *setup) { s.limits.login = 50 * time.Millisecond })
	f.connect().expectClosed()
}

func TestConnectionFloodDisplacesItself(t *testing.T) {
	const visitors = 8
	f := start(t, func(s *setup) { s.limits.visitors = visitors })
	established, slow := f.dial(initiator.Options{}), f.connect()
	slow.login(0x81, identity...)
	flooder := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	for range 100 {
		conn, err := flooder.Dial("tcp", f.addr)
		check(t, err)
		defer conn.Close()
	}
	f.dial(initiator.Options{})
	slow.login(0x87)
	slow.ping()
	check(t, established.Ping(t.Context()))
	await(t, "the flood to be closed", func() bool { return f.Stats().Connections <= visitors+3 })
}

func TestSessionLimitInvitesARetry(t *testing.T) {
	f := start(t, func(s *setup) { s.limits.sessions = 1 })
	f.dial(initiator.Options{ISID: [6]byte{1}})
	_, err := f.tryDial(initiator.Options{})
	equal(t, "status", loginStatus(err), statusOutOfResources)
	f.dial(initiator.Options{ISID: [6]byte{1}})
}

func TestImmediateCommandsAreBounded(t *testing.T) {
	f := start(t)
	p := f.raw()
	f.unit.hold(t)
	for range maxImmediate + 1 {
		h := p.command(flagFinal|flagWrite, 0, 512)
		h[0] |= 0x40
		p.cmdSN--
		p.send(h, make([]byte, 512))
	}
	h, _ := p.expect(opReject)
	equal(t, "reason", h[2], rejectImmediate)
	p.ping()
}

func TestBudgetIsBoundedAndServesEveryWaiter(t *testing.T) {
	type session struct {
		*account
		held []allotment
		want int
	}
	rapid.Check(t, func(t *rapid.T) {
		b := newBudget(defaultLimits.taskBytes)
		var look func()
		stalls := rapid.Bool().Draw(t, "targets stall")
		b.after = func(_ time.Duration, f func()) *time.Timer {
			look = f
			return nil
		}
		sessions := make([]*session, 12)
		for i := range sessions {
			sessions[i] = &session{account: b.open(fmt.Sprint(i%4), func() {})}
		}
		take := func(s *session) {
			if l, ok := s.take(s.want); ok {
				s.held, s.want = append(s.held, l), 0
			}
		}
		for range rapid.IntRange(0, 300).Draw(t, "steps") {
			s := sessions[rapid.IntRange(0, len(sessions)-1).Draw(t, "session")]
			switch action := rapid.IntRange(0, 6).Draw(t, "action"); {
			case action == 6 && stalls && b.watching:
				look()
			case action == 0 && len(s.held) > 0:
				s.release(s.held[0])
				s.held = s.held[1:]
			case action == 1:
				s.cancel()
				s.want = 0
			case s.want == 0:
				s.want = bufferSize(1<<rapid.IntRange(9, 22).Draw(t, "size")) + taskOverhead
				fallthrough
			default:
				take(s)
			}
			if stalls && b.inUse() > 4*(b.size+largestTask) || !stalls && b.inUse() > b.size+maxOverdrafts*largestTask+len(sessions)*sessionFloor {
				t.Fatalf("%d bytes are in use", b.used)
			}
		}
		for range len(sessions) + 2 {
			for _, s := range sessions {
				if s.want > 0 {
					take(s)
				}
				for _, l := range s.held {
					s.release(l)
				}
				s.held = nil
			}
		}
		if b.used != 0 || b.aside != 0 || b.overdrafts != 0 || slices.ContainsFunc(sessions, func(s *session) bool { return s.want > 0 }) {
			t.Fatalf("%d bytes are left, or a waiter was never served", b.used)
		}
	})
}
