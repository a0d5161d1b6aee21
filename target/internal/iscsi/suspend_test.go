package iscsi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target/internal/scsi"
)

// successor suspends f, lets change alter each session, and resumes them in a new server of the same unit.
func (f *fixture) successor(change func(*Suspended), changes ...func(*setup)) *fixture {
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	sessions, err := f.Suspend(ctx)
	check(f.t, err)
	next := start(f.t, append(changes, func(s *setup) {
		s.wrap = func(d Directory) Directory {
			d.(Static)[0].Unit = f.unit
			return d
		}
	})...)
	next.unit = f.unit
	for _, session := range sessions {
		if change != nil {
			change(&session)
		}
		check(f.t, next.Resume(session))
	}
	return next
}

func aged(t *testing.T, by time.Duration) func(*Suspended) {
	return func(x *Suspended) {
		s, err := parseSaved(x.State)
		check(t, err)
		s.At -= by
		x.State, err = json.Marshal(s)
		check(t, err)
	}
}

func TestBusySessionsAreResumed(t *testing.T) {
	for name, o := range map[string]initiator.Options{
		"plain":     {},
		"solicited": {InitialR2T: true, NoImmediateData: true, MaxBurst: 4096},
		"digests":   {HeaderDigest: true, DataDigest: true, MaxReceive: 1000, FirstBurst: 512, CmdSN: 1<<32 - 100},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			s := f.dial(o)
			var rounds atomic.Int64
			var over atomic.Bool
			var users sync.WaitGroup
			// There are more of them than the window takes.
			for user := range int64(commandWindow + 20) {
				users.Go(func() {
					got := make([]byte, 512*(1+user%40))
					for i := byte(0); !over.Load(); i++ {
						want := noise(i, len(got))
						if err := errors.Join(s.Write(t.Context(), want, user<<15), s.Read(t.Context(), got, user<<15)); err != nil || !bytes.Equal(got, want) {
							t.Errorf("user %d: error %v, same data %v", user, err, bytes.Equal(got, want))
							return
						}
						rounds.Add(1)
					}
				})
			}
			for range 5 {
				f = f.successor(nil)
				want := rounds.Load() + 2*commandWindow
				await(t, "progress", func() bool { return rounds.Load() > want || t.Failed() })
			}
			over.Store(true)
			users.Wait()
			check(t, s.Logout(t.Context()))
		})
	}
}

func TestWhatIsNotResumed(t *testing.T) {
	for name, resume := range map[string]func(*testing.T, *fixture, *initiator.Session) *fixture{
		"it waited too long": func(t *testing.T, f *fixture, _ *initiator.Session) *fixture {
			return f.successor(aged(t, maxSuspension))
		},
		"it lacks a new secret": func(_ *testing.T, f *fixture, _ *initiator.Session) *fixture {
			return f.successor(nil, func(s *setup) { s.target.CHAP = &Credentials{"user", "a secret of some length"} })
		},
		"its initiator gave up on a write": func(t *testing.T, f *fixture, s *initiator.Session) *fixture {
			return f.successor(func(x *Suspended) {
				startWrite(t, s)
				awaitUnread(t, x, func(bytes int, _ error) bool { return bytes > 0 })
				s.Close()
				awaitUnread(t, x, func(_ int, err error) bool { return err != nil })
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			s := f.dial(initiator.Options{})
			before := f.unit.started.Load()
			next := resume(t, f, s)
			<-s.Done()
			await(t, "the end of the connection", func() bool { return next.Stats().Connections == 0 })
			equal(t, "commands started", f.unit.started.Load(), before)
		})
	}
}

func startWrite(t *testing.T, s *initiator.Session) *initiator.Task {
	task, err := s.Start(t.Context(), initiator.Request{CDB: []byte{0x2a, 8: 1, 9: 0}, Out: make([]byte, 512)})
	check(t, err)
	return task
}

func awaitUnread(t *testing.T, x *Suspended, cond func(int, error) bool) {
	await(t, "the socket's state", func() bool { return cond(unread(x.Socket)) })
}

func TestAStuckSessionDoesNotHoldUpTheOthers(t *testing.T) {
	f := start(t)
	stuck, idle := f.dial(initiator.Options{}), f.dial(initiator.Options{})
	release := f.unit.hold(t)
	startWrite(t, stuck)
	f.unit.awaitRunning(t, 1)
	f.unit.pass()
	go func() {
		<-stuck.Done()
		release()
	}()
	f.successor(nil)
	check(t, idle.Write(t.Context(), make([]byte, 512), 0))
}

// agesUnit reports how old each write is when it starts.
type agesUnit struct {
	scsi.Unit
	ages chan time.Duration
}

func (u agesUnit) Execute(ctx context.Context, c *scsi.Command) {
	if len(c.DataOut) > 0 {
		u.ages <- time.Since(c.Received)
	}
	u.Unit.Execute(ctx, c)
}

func TestAWriteThatWaitedIsAsOldAsTheSuspension(t *testing.T) {
	const age = 3 * time.Second
	ages := make(chan time.Duration, 1)
	f := start(t, func(s *setup) {
		s.wrap = func(d Directory) Directory {
			unit := d.(Static)[0].Unit.(*testUnit)
			unit.Unit = agesUnit{unit.Unit, ages}
			return d
		}
	})
	s := f.dial(initiator.Options{})
	f.successor(func(x *Suspended) {
		aged(t, age)(x)
		startWrite(t, s)
		awaitUnread(t, x, func(bytes int, _ error) bool { return bytes > 0 })
	})
	waited := <-ages
	sent := time.Now()
	check(t, s.Write(t.Context(), make([]byte, 512), 0))
	if fresh := <-ages; waited < age-time.Millisecond || fresh > time.Since(sent) {
		t.Errorf("the write that waited is %v old, and the next %v", waited, fresh)
	}
}

func FuzzSaved(f *testing.F) {
	for _, window := range []int{0, 127, 128} {
		f.Add(fmt.Appendf(nil, `{"version":1,"max_cmd_sn":%d,"first_burst":512,"max_burst":512,"max_send":512,"max_receive":512}`, window))
	}
	f.Add([]byte(`{"version":2}`))
	f.Fuzz(func(t *testing.T, state []byte) {
		if s, err := parseSaved(state); err == nil && (s.Version != savedVersion || s.MaxBurst <= 0 || s.MaxSend <= 0 || s.MaxCmdSN+1-s.ExpCmdSN > commandWindow) {
			t.Errorf("accepted %+v", s)
		}
	})
}

// lateDirectory has no target until it is ready.
type lateDirectory struct {
	Directory
	ready *atomic.Bool
}

func (d lateDirectory) Lookup(name string) (Target, error) {
	if !d.ready.Load() {
		return Target{}, errors.New("the node is starting")
	}
	return d.Directory.Lookup(name)
}

func TestASessionAtRestIsListed(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{})
	sessions, err := f.Suspend(t.Context())
	check(t, err)
	equal(t, "sessions after the suspension", len(f.Sessions()), 1)

	var ready atomic.Bool
	next := start(t, func(s *setup) { s.wrap = func(d Directory) Directory { return lateDirectory{d, &ready} } })
	check(t, next.Resume(sessions[0]))
	equal(t, "sessions before their target is served", len(next.Sessions()), 1)
	ready.Store(true)
	check(t, s.Ping(t.Context()))
	equal(t, "sessions that go on", len(next.Sessions()), 1)
	check(t, s.Logout(t.Context()))
	equal(t, "sessions after the logout", len(next.Sessions()), 0)
}

func TestASessionThatWaitedTooLongLeavesItsSuccessorAlone(t *testing.T) {
	f, same := start(t), initiator.Options{ISID: [6]byte{0x80, 5: 1}}
	old := f.dial(same)
	sessions, err := f.Suspend(t.Context())
	check(t, err)
	next := start(t)
	successor := next.dial(same)
	aged(t, maxSuspension)(&sessions[0])
	check(t, next.Resume(sessions[0]))
	<-old.Done()
	check(t, successor.Ping(t.Context()))
}
