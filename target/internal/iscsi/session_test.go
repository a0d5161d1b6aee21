package iscsi

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/cardd/cardd/internal/tools/initiator"
)

// heldWrite starts a write that lands only after release.
func heldWrite(t *testing.T, f *fixture, s *initiator.Session) (task *initiator.Task, data []byte, release func()) {
	release, data = f.unit.hold(t), noise(1, 4096)
	task = begin(t, s, write(0, data))
	f.unit.awaitRunning(t, 1)
	f.unit.pass()
	return task, data, release
}

func TestNothingCompletesWhileAWriteCanLand(t *testing.T) {
	options := initiator.Options{ISID: [6]byte{0x80, 1}}
	ends := map[string]func(*fixture, *initiator.Session, *initiator.Task) error{
		"abort task": func(_ *fixture, s *initiator.Session, task *initiator.Task) error { return s.Abort(t.Context(), task) },
		"logout":     func(_ *fixture, s *initiator.Session, _ *initiator.Task) error { return s.Logout(t.Context()) },
		"reinstatement": func(f *fixture, _ *initiator.Session, _ *initiator.Task) error {
			_, err := f.tryDial(options)
			return err
		},
		"login after a lost connection": func(f *fixture, s *initiator.Session, _ *initiator.Task) error {
			s.Close()
			_, err := f.tryDial(options)
			return err
		},
	}
	for _, function := range []initiator.Function{initiator.AbortTaskSet, initiator.ClearTaskSet, initiator.LUNReset, initiator.TargetWarmReset, initiator.TargetColdReset} {
		ends[fmt.Sprint("function ", function)] = func(_ *fixture, s *initiator.Session, _ *initiator.Task) error {
			return s.Manage(t.Context(), function)
		}
	}
	for name, end := range ends {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			s := f.dial(options)
			task, data, release := heldWrite(t, f, s)
			done := make(chan error, 1)
			go func() {
				err := end(f, s, task)
				if err == nil && !f.unit.holds(0, data) {
					err = errors.New("completed before the write landed")
				}
				done <- err
			}()
			await(t, "a cancelled context", func() bool { return f.unit.aborted.Load() == 1 })
			f.dial(initiator.Options{}) // time for a wrong answer to arrive
			equal(t, "detached", f.unit.detached.Load(), 0)
			release()
			check(t, <-done)
			if _, err := task.Wait(t.Context()); err == nil {
				t.Fatal("the aborted write was answered")
			}
		})
	}
}

func TestResetCoversOtherSessions(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{})
	task, data, release := heldWrite(t, f, s)
	p := f.raw()
	late := p.command(flagFinal|flagWrite, 8192, 512)
	p.send(late, nil)
	r2t, _ := p.expect(opR2T)

	resetter := f.raw()
	resetter.send(resetter.request(0x40|opManage, flagFinal|lunReset), nil)
	resetter.ping()
	release()
	h, _ := resetter.expect(opManageDone)
	equal(t, "response", h[2], functionComplete)
	equal(t, "the running write landed first", f.unit.holds(0, data), true)
	_, err := task.Wait(t.Context())
	check(t, err)

	p.send(dataOut(&late, flagFinal, r2t.get(atTransferTag), 0, 0), make([]byte, 512))
	_, sense := p.expect(opResponse)
	equal(t, "sense key of the write that had no data yet", sense[4], initiator.KeyAbortedCommand)
	equal(t, "unchanged", f.unit.holds(8192, diskImage[8192:][:512]), true)
}

func TestAbortDoesNotWaitForDataAndDiscardsItLater(t *testing.T) {
	f := start(t)
	p := f.raw()
	command := p.command(flagFinal|flagWrite, 0, 512)
	p.send(command, nil)
	r2t, _ := p.expect(opR2T)
	for _, want := range []byte{functionComplete, noSuchTask} {
		abort := p.request(0x40|opManage, flagFinal|abortTask)
		abort.put(atRefTag, command.get(atTaskTag))
		abort.put(atRefCmdSN, command.get(atCmdSN))
		p.send(abort, nil)
		h, _ := p.expect(opManageDone)
		equal(t, "response", h[2], want)
		equal(t, "MaxCmdSN", h.get(atMaxCmdSN), p.cmdSN+commandWindow-1)
	}
	p.send(dataOut(&command, flagFinal, r2t.get(atTransferTag), 0, 0), make([]byte, 512))
	p.ping()
	equal(t, "commands run", f.unit.started.Load(), 0)
}

func TestAbortOfACommandNeverSentFillsItsNumber(t *testing.T) {
	p := start(t).raw()
	unsent := p.command(flagFinal|flagRead, 0, 512)
	abort := p.request(0x40|opManage, flagFinal|abortTask)
	abort.put(atRefCmdSN, unsent.get(atCmdSN))
	p.send(abort, nil)
	p.expect(opManageDone)
	p.send(p.command(flagFinal|flagRead, 0, 512), nil)
	p.expect(opDataIn)
}

func TestFunctionsThatAreRefused(t *testing.T) {
	p := start(t).raw()
	for function, want := range map[byte]byte{3: functionNotSupported, taskReassign: noReassignment, lunReset: noSuchLUN} {
		h := p.request(opManage, flagFinal|function)
		h[9] = 1
		p.send(h, nil)
		h, _ = p.expect(opManageDone)
		equal(t, "response", h[2], want)
	}
}

func TestColdResetClosesAllSessionsOfTheTarget(t *testing.T) {
	f := start(t)
	s, other := f.dial(initiator.Options{}), f.dial(initiator.Options{})
	check(t, s.Manage(t.Context(), initiator.TargetColdReset))
	<-s.Done()
	<-other.Done()
}

func TestSameISIDReplacesAndAnotherCoexists(t *testing.T) {
	f := start(t)
	old, other := f.dial(initiator.Options{ISID: [6]byte{1}}), f.dial(initiator.Options{ISID: [6]byte{2}})
	f.dial(initiator.Options{ISID: [6]byte{1}})
	<-old.Done()
	check(t, other.Ping(t.Context()))
	equal(t, "sessions", len(f.Sessions()), 2)
	equal(t, "detached", f.unit.detached.Load(), 1)
	fields := f.logs.FilterMessageSnippet("replaces").All()[0].ContextMap()
	if fields["address"] == nil || fields["old_address"] == nil || fields["address"] == fields["old_address"] {
		t.Fatalf("the log does not name both addresses: %v", fields)
	}
}

func TestFailedLoginReplacesNothing(t *testing.T) {
	f := start(t, withCHAP)
	s := f.dial(initiator.Options{ISID: [6]byte{1}, CHAP: (*initiator.Credentials)(&userSecret)})
	_, err := f.tryDial(initiator.Options{ISID: [6]byte{1}, CHAP: &initiator.Credentials{User: "user", Secret: "wrong"}})
	equal(t, "status", loginStatus(err), statusAuthentication)
	check(t, s.Ping(t.Context()))
}

func TestLogoutResponseArrivesBeforeTheClose(t *testing.T) {
	f := start(t)
	p := f.raw()
	p.sendBytes(append(p.frame(p.request(opLogout, flagFinal), nil), make([]byte, 2*inputSize)...))
	h, _ := p.expect(opLogoutDone)
	equal(t, "response", h[2], 0)
	equal(t, "detached", f.unit.detached.Load(), 1)
	p.expectClosed()
}

func TestDropStartsNothingMore(t *testing.T) {
	f := start(t)
	s, spared := f.dial(initiator.Options{Initiator: "iqn.test:dropped"}), f.dial(initiator.Options{})
	_, _, release := heldWrite(t, f, s)
	queued := write(8192, noise(2, 512))
	queued.Ordered = true
	task := begin(t, s, queued)
	check(t, s.Ping(t.Context()))
	started := f.unit.started.Load()

	f.Drop(func(s Session) bool { return s.Initiator == "iqn.test:dropped" })
	equal(t, "sessions", len(f.Sessions()), 1)
	_, err := task.Wait(t.Context())
	equal(t, "the task failed with the session", errors.Is(err, initiator.ErrClosed), true)
	release()
	await(t, "Detach", func() bool { return f.unit.detached.Load() == 1 })
	equal(t, "commands run", f.unit.started.Load(), started)
	check(t, spared.Ping(t.Context()))
}

func TestShutdownAnswersRunningCommands(t *testing.T) {
	f := start(t)
	task, _, release := heldWrite(t, f, f.dial(initiator.Options{}))
	idle := f.dial(initiator.Options{})
	done := make(chan error)
	go func() { done <- f.Shutdown(t.Context()) }()
	<-idle.Done()
	release()
	finish(t, task)
	check(t, <-done)
	equal(t, "detached", f.unit.detached.Load(), 2)
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{})
	heldWrite(t, f, s)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	equal(t, "error", f.Shutdown(ctx), context.Canceled)
	<-s.Done()
}
