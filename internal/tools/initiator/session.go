package initiator

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
)

// ErrClosed is part of every error that comes of the connection's end. The
// outcome of a command that fails with it is unknown.
var ErrClosed = errors.New("the iSCSI session has ended")

// ErrAborted is the outcome of a task that task management removed.
var ErrAborted = errors.New("the task was aborted")

// Session is one login. It is safe for concurrent use and never reconnects.
type Session struct {
	conn      net.Conn
	in        *bufio.Reader
	loops     sync.WaitGroup
	done      chan struct{}
	dismissed chan struct{}

	framing                       framing
	immediateData, initialR2T     bool
	maxSend, firstBurst, maxBurst int
	ignorePings, reportCleared    bool
	sectorSize                    atomic.Int64

	mu                         sync.Mutex
	unsent                     sync.Cond // out has grown
	window                     sync.Cond // maxCmdSN has grown
	out                        []byte    // bounded by the command window
	tasks                      map[uint32]*Task
	lastTag                    uint32
	cmdSN, maxCmdSN, expStatSN uint32
	err                        error
}

// Result is the target's answer to a SCSI command.
type Result struct {
	Status byte
	Sense  []byte
	Data   []byte
	// Residual is positive for an underflow and negative for an overflow.
	Residual int
}

// Task is a request that has been sent.
type Task struct {
	s       *Session
	request header
	done    chan struct{}

	// Guarded by the session's mutex until done is closed.
	out, in         []byte
	abandoned       bool // in is the caller's again
	received, burst int
	dataSN          uint32
	reply           header
	result          Result
	err             error
}

// Request is a SCSI command with its buffers.
type Request struct {
	CDB     []byte
	Out, In []byte // at most one; the session uses them until Wait returns
	LUN     uint64
	Ordered bool // the ORDERED task attribute, in place of SIMPLE
}

// Do runs one command on LUN 0. Any SCSI status is a Result, not an error.
func (s *Session) Do(ctx context.Context, cdb, out []byte, inLen int) (Result, error) {
	return s.run(ctx, Request{CDB: cdb, Out: out, In: make([]byte, inLen)})
}

func (s *Session) run(ctx context.Context, r Request) (Result, error) {
	t, err := s.Start(ctx, r)
	if err != nil {
		return Result{}, err
	}
	return t.Wait(ctx)
}

// Start sends a command as soon as the target's window has room for it.
func (s *Session) Start(ctx context.Context, r Request) (*Task, error) {
	if len(r.CDB) > 16 || len(r.In) > 0 && len(r.Out) > 0 {
		return nil, errors.New("long CDBs and bidirectional commands are not supported")
	}
	t := &Task{out: r.Out, in: r.In, request: header{opCommand, 1}}
	h := &t.request
	if r.Ordered {
		h[1] = 2
	}
	if len(r.In) > 0 {
		h[1] |= 0x40
	}
	if len(r.Out) > 0 {
		h[1] |= 0x20
	}
	be.PutUint64(h[8:], r.LUN)
	h.put(16, noTag)
	h.put(20, uint32(len(r.In)+len(r.Out)))
	copy(h[32:], r.CDB)

	var inline int
	if s.immediateData {
		inline = min(len(r.Out), s.firstBurst, s.maxSend)
	}
	unsolicited := inline
	if !s.initialR2T {
		unsolicited = min(len(r.Out), s.firstBurst)
	}
	if unsolicited == inline {
		h[1] |= final
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.send(ctx, t, r.Out[:inline]); err != nil {
		return nil, err
	}
	s.sendData(t, noTag, inline, unsolicited)
	return t, nil
}

// send numbers and queues a request. A task tag of noTag asks for a new one.
func (s *Session) send(ctx context.Context, t *Task, data []byte) error {
	h := &t.request
	mustWait := func() bool { return h[0]&immediate == 0 && int32(s.maxCmdSN-s.cmdSN) < 0 }
	if mustWait() {
		defer context.AfterFunc(ctx, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.window.Broadcast()
		})()
		for mustWait() && s.err == nil && ctx.Err() == nil {
			s.window.Wait()
		}
	}
	if s.err != nil {
		return s.err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	for h.get(16) == noTag || s.tasks[h.get(16)] != nil {
		s.lastTag++
		h.put(16, s.lastTag)
	}
	h.put(24, s.cmdSN)
	if h[0]&immediate == 0 {
		s.cmdSN++
	}
	t.s, t.done = s, make(chan struct{})
	s.tasks[h.get(16)] = t
	s.queue(h, data)
	return nil
}

func (s *Session) sendData(t *Task, transferTag uint32, from, to int) {
	for sn := uint32(0); from < to; sn++ {
		end := min(from+s.maxSend, to)
		h := header{opDataOut}
		if end == to {
			h[1] = final
		}
		copy(h[8:20], t.request[8:20])
		h.put(20, transferTag)
		h.put(36, sn)
		h.put(40, uint32(from))
		s.queue(&h, t.out[from:end])
		from = end
	}
}

func (s *Session) queue(h *header, data []byte) {
	h.put(28, s.expStatSN)
	s.out = s.framing.append(s.out, h, data)
	s.unsent.Signal()
}

// Wait returns the task's outcome. If ctx ends first the command stays with
// the target and may still take effect, but its buffers are free again.
func (t *Task) Wait(ctx context.Context) (Result, error) {
	select {
	case <-t.done:
		return t.result, t.err
	case <-ctx.Done():
		t.s.mu.Lock()
		defer t.s.mu.Unlock()
		t.out, t.abandoned = append([]byte(nil), t.out...), true
		return Result{}, ctx.Err()
	}
}

// Done is closed once the task has an outcome.
func (t *Task) Done() <-chan struct{} { return t.done }

// call runs a request other than a SCSI command.
func (s *Session) call(ctx context.Context, h header, data []byte) (*Task, error) {
	t := &Task{request: h}
	s.mu.Lock()
	err := s.send(ctx, t, data)
	s.mu.Unlock()
	if err == nil {
		_, err = t.Wait(ctx)
	}
	return t, err
}

// Ping sends a NOP-Out and waits for its answer, even if the window is closed.
func (s *Session) Ping(ctx context.Context) error {
	h := header{opNopOut | immediate, final}
	h.put(16, noTag)
	h.put(20, noTag)
	_, err := s.call(ctx, h, nil)
	return err
}

// Function is a task management function on a whole task set.
type Function byte

// The functions that Manage takes.
const (
	abortTask       Function = 1
	AbortTaskSet    Function = 2
	ClearTaskSet    Function = 4
	LUNReset        Function = 5
	TargetWarmReset Function = 6
	TargetColdReset Function = 7
)

// Manage runs a task management function on LUN 0.
func (s *Session) Manage(ctx context.Context, f Function) error {
	h := header{opManage | immediate, final | byte(f)}
	h.put(20, noTag)
	return s.manage(ctx, h)
}

// Abort returns nil once the task is aborted or has completed.
func (s *Session) Abort(ctx context.Context, t *Task) error {
	h := header{opManage | immediate, final | byte(abortTask)}
	copy(h[8:16], t.request[8:16])
	h.put(20, t.request.get(16))
	h.put(32, t.request.get(24))
	return s.manage(ctx, h)
}

func (s *Session) manage(ctx context.Context, h header) error {
	const noSuchTask = 1
	h.put(16, noTag)
	t, err := s.call(ctx, h, nil)
	if err == nil && t.reply[2] > noSuchTask {
		err = fmt.Errorf("task management function %d got response %d", h[1]&^final, t.reply[2])
	}
	return err
}

// Logout ends the session in order, and closes it.
func (s *Session) Logout(ctx context.Context) error {
	defer s.Close()
	h := header{opLogout | immediate, final}
	h.put(16, noTag)
	t, err := s.call(ctx, h, nil)
	if err == nil && t.reply[2] != 0 {
		err = fmt.Errorf("logout got response %d", t.reply[2])
	}
	return err
}

// Close drops the connection without a logout. Pending tasks fail.
func (s *Session) Close() error {
	s.fail(net.ErrClosed)
	s.loops.Wait()
	return nil
}

// Done is closed when the connection has ended.
func (s *Session) Done() <-chan struct{} { return s.done }

// Dismissed delivers the target's requests to log out, which the session leaves to its user.
func (s *Session) Dismissed() <-chan struct{} { return s.dismissed }

// Portal is the address that the session is connected to.
func (s *Session) Portal() string { return s.conn.RemoteAddr().String() }

func (s *Session) fail(cause error) {
	s.conn.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return
	}
	s.err = fmt.Errorf("%w: %w", ErrClosed, cause)
	for _, t := range s.tasks {
		s.finish(t, s.err)
	}
	close(s.done)
	s.unsent.Signal()
	s.window.Broadcast()
}

func (s *Session) finish(t *Task, err error) {
	delete(s.tasks, t.request.get(16))
	t.err = err
	close(t.done)
}

func (s *Session) writeLoop() {
	var batch []byte
	for {
		s.mu.Lock()
		for len(s.out) == 0 && s.err == nil {
			s.unsent.Wait()
		}
		ended := s.err != nil
		batch, s.out = s.out, batch[:0]
		s.mu.Unlock()
		if ended {
			return
		}
		if _, err := s.conn.Write(batch); err != nil {
			s.fail(err)
			return
		}
	}
}
