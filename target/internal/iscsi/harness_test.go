package iscsi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target/internal/scsi"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	testTarget = "iqn.2026-12.test:disk"
	diskSize   = 8 << 20
	patience   = time.Minute // only a hang takes this long
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %#v, want %#v", what, got, want)
	}
}

func await(t testing.TB, what string, cond func() bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !cond() {
			return errors.New(what)
		}
		return nil
	})
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

var diskImage = noise(0, diskSize)

// ramDisk is a disk that is all cached, unless cold is set.
type ramDisk struct {
	mu             sync.RWMutex
	bytes          []byte
	cold           atomic.Bool
	lent, returned atomic.Int64 // pieces
	beforeWrite    atomic.Pointer[func()]
}

func (d *ramDisk) Size() int64  { return diskSize }
func (d *ramDisk) Flush() error { return nil }
func (d *ramDisk) Close() error { return nil }

func (d *ramDisk) Trim(off, n int64) error { return d.Write(make([]byte, n), off) }

func (d *ramDisk) ReadCached(p []byte, off int64) bool {
	return !d.cold.Load() && d.Read(p, off) == nil
}

// Lend gives copies in pieces of odd sizes, and spoils them on their return.
// When cold it gives up after the first.
func (d *ramDisk) Lend(l *backend.Loan, off, length int64) bool {
	data := make([]byte, length)
	_ = d.Read(data, off)
	for piece := range slices.Chunk(data, 333+int(off%9000)) {
		d.lent.Add(1)
		l.Add(piece, func(piece []byte) {
			clear(piece)
			d.returned.Add(1)
		})
		if d.cold.Load() {
			return false
		}
	}
	return true
}

func (d *ramDisk) Read(p []byte, off int64) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	copy(p, d.bytes[off:])
	return nil
}

func (d *ramDisk) Write(p []byte, off int64) error {
	if hook := d.beforeWrite.Load(); hook != nil {
		(*hook)()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	copy(d.bytes[off:], p)
	return nil
}

// testUnit is a real unit that counts its calls, and can hold commands as a
// backend does: past the point where an abort could stop them.
type testUnit struct {
	scsi.Unit
	disk                                *ramDisk
	resume                              atomic.Pointer[chan struct{}]
	started, running, aborted, detached atomic.Int32
}

func newTestUnit(t testing.TB) *testUnit {
	disk := &ramDisk{bytes: bytes.Clone(diskImage)}
	unit, err := scsi.NewDiskUnit(disk, scsi.UnitOptions{Name: "disk", ID: [16]byte{1}, SectorSize: 512})
	check(t, err)
	t.Cleanup(func() {
		await(t, "every loan to return", func() bool { return disk.lent.Load() == disk.returned.Load() })
	})
	return &testUnit{Unit: unit, disk: disk}
}

// hold blocks the commands that arrive until pass or release. Those that arrive
// after pass go ahead of the held ones.
func (u *testUnit) hold(t testing.TB) (release func()) {
	resume := make(chan struct{})
	u.resume.Store(&resume)
	release = sync.OnceFunc(func() { close(resume) })
	t.Cleanup(release)
	return release
}

func (u *testUnit) pass() { u.resume.Store(nil) }

func (u *testUnit) Execute(ctx context.Context, c *scsi.Command) {
	resume := u.resume.Load()
	u.started.Add(1)
	u.running.Add(1)
	defer u.running.Add(-1)
	if resume != nil {
		select {
		case <-*resume:
		case <-ctx.Done():
			u.aborted.Add(1)
			<-*resume
		}
	}
	u.Unit.Execute(context.WithoutCancel(ctx), c)
}

func (u *testUnit) Detach(n scsi.Nexus) {
	u.Unit.Detach(n)
	u.detached.Add(1)
}

func (u *testUnit) awaitRunning(t testing.TB, n int32) {
	t.Helper()
	await(t, fmt.Sprint(n, " running commands"), func() bool { return u.running.Load() == n })
}

func (u *testUnit) holds(off int64, want []byte) bool {
	got := make([]byte, len(want))
	return u.disk.Read(got, off) == nil && bytes.Equal(got, want)
}

type fixture struct {
	*Server
	t    testing.TB
	addr string
	unit *testUnit
	logs *observer.ObservedLogs
}

type setup struct {
	target    Target   // Name and Unit are filled in
	others    []Target // served beside it
	wrap      func(Directory) Directory
	limits    limits
	listen    string
	listening func(net.Listener) net.Listener
}

// start runs a server. When the test ends, everything must have been given back.
func start(t testing.TB, changes ...func(*setup)) *fixture {
	s := setup{limits: defaultLimits, listen: "127.0.0.1:0"}
	s.limits.login, s.limits.stall = 2*patience, 2*patience
	for _, change := range changes {
		change(&s)
	}
	f := &fixture{t: t, unit: newTestUnit(t)}
	s.target.Name, s.target.Unit = testTarget, f.unit
	var directory Directory = append(Static{s.target}, s.others...)
	if s.wrap != nil {
		directory = s.wrap(directory)
	}
	core, logs := observer.New(zap.InfoLevel)
	f.Server, f.logs = newServer(directory, zap.New(core), s.limits), logs
	l, err := net.Listen("tcp", s.listen)
	check(t, err)
	f.addr = l.Addr().String()
	if s.listening != nil {
		l = s.listening(l)
	}
	served := make(chan error)
	go func() { served <- f.Serve(l) }()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		check(t, f.Shutdown(ctx))
		check(t, <-served)
		stats := f.Stats()
		equal(t, "connections, tasks and bytes left", [3]int{stats.Connections, stats.Tasks, stats.BufferBytes}, [3]int{})
		equal(t, "arenas returned", len(f.arenas.free), f.arenas.made)
		equal(t, "targets in the budget", len(f.taskBudget.targets), 0)
	})
	return f
}

func (f *fixture) tryDial(o initiator.Options) (*initiator.Session, error) {
	if o.Target == "" {
		o.Target = testTarget
	}
	s, err := initiator.Dial(f.t.Context(), f.addr, o)
	if err == nil {
		f.t.Cleanup(func() { s.Close() })
	}
	return s, err
}

func (f *fixture) dial(o initiator.Options) *initiator.Session {
	f.t.Helper()
	s, err := f.tryDial(o)
	check(f.t, err)
	_, _, err = s.Capacity(f.t.Context())
	check(f.t, err)
	return s
}

func loginStatus(err error) uint16 {
	if e, ok := errors.AsType[*initiator.LoginError](err); ok {
		return e.Status
	}
	return 0xffff
}

func rw(opcode byte, off, n int) []byte {
	cdb := []byte{opcode, 15: 0}
	be.PutUint64(cdb[2:], uint64(off/512))
	be.PutUint32(cdb[10:], uint32(n/512))
	return cdb
}

func read(off, n int) initiator.Request {
	return initiator.Request{CDB: rw(0x88, off, n), In: make([]byte, n)}
}

func write(off int, data []byte) initiator.Request {
	return initiator.Request{CDB: rw(0x8a, off, len(data)), Out: data}
}

func begin(t testing.TB, s *initiator.Session, r initiator.Request) *initiator.Task {
	t.Helper()
	task, err := s.Start(t.Context(), r)
	check(t, err)
	return task
}

func finish(t testing.TB, tasks ...*initiator.Task) (last []byte) {
	t.Helper()
	for _, task := range tasks {
		result, err := task.Wait(t.Context())
		check(t, err)
		check(t, result.Err())
		equal(t, "residual", result.Residual, 0)
		last = result.Data
	}
	return last
}

// peer is an initiator that sends whatever PDUs a test makes.
type peer struct {
	net.Conn
	t          testing.TB
	in         pduReader
	cmdSN, tag uint32
}

func (f *fixture) connect() *peer {
	f.t.Helper()
	conn, err := net.Dial("tcp", f.addr)
	check(f.t, err)
	check(f.t, conn.SetDeadline(time.Now().Add(patience)))
	f.t.Cleanup(func() { conn.Close() })
	return &peer{Conn: conn, t: f.t, in: pduReader{r: conn, maxData: 1 << 24}, cmdSN: 100}
}

var identity = []string{"InitiatorName=iqn.2026-12.test:peer", "TargetName=" + testTarget}

// raw logs in with these operational keys.
func (f *fixture) raw(keys ...string) *peer {
	f.t.Helper()
	p := f.connect()
	h, answer := p.login(0x87, append(keys, identity...)...)
	equal(f.t, "login status and flags", [2]int{status(&h), int(h[1])}, [2]int{0, 0x87})
	p.in.headerDigest, p.in.dataDigest = answer["HeaderDigest"] == "CRC32C", answer["DataDigest"] == "CRC32C"
	return p
}

func status(h *header) int { return int(be.Uint16(h[36:])) }

func joinKeys(keys ...string) []byte {
	if len(keys) == 0 {
		return nil
	}
	return []byte(strings.Join(keys, "\x00") + "\x00")
}

func (p *peer) loginHeader(flags byte) header {
	h := header{0x40 | opLogin, flags, 8: 0x80}
	be.PutUint16(h[12:], uint16(p.LocalAddr().(*net.TCPAddr).Port))
	h.put(atCmdSN, p.cmdSN)
	return h
}

func (p *peer) login(flags byte, keys ...string) (header, map[string]string) {
	p.t.Helper()
	p.send(p.loginHeader(flags), joinKeys(keys...))
	h, data := p.expect(opLoginDone)
	pairs, err := parsePairs(data)
	check(p.t, err)
	answer := map[string]string{}
	for _, pair := range pairs {
		answer[pair.key] = pair.value
	}
	return h, answer
}

func frame(h header, data []byte, headerDigest, dataDigest bool) []byte {
	w := pduWriter{params: params{headerDigest: headerDigest, dataDigest: dataDigest}, expCmdSN: h.get(28), maxCmdSN: h.get(32)}
	w.encodePDU(&h, &reply{data: data}, 0, len(data))
	return bytes.Join(w.pieces, nil)
}

func (p *peer) frame(h header, data []byte) []byte {
	return frame(h, data, p.in.headerDigest, p.in.dataDigest)
}

func (p *peer) sendBytes(b []byte) {
	p.t.Helper()
	_, err := p.Write(b)
	check(p.t, err)
}

func (p *peer) send(h header, data []byte) {
	p.t.Helper()
	p.sendBytes(p.frame(h, data))
}

// request starts a header with a new tag and, unless it is immediate, the next CmdSN.
func (p *peer) request(opcode, flags byte) header {
	h := header{opcode, flags}
	p.tag++
	h.put(atTaskTag, p.tag)
	h.put(atTransferTag, noTag)
	h.put(atCmdSN, p.cmdSN)
	if !h.immediate() {
		p.cmdSN++
	}
	return h
}

func (p *peer) command(flags byte, off, n int) header {
	h, opcode := p.request(opCommand, flags|1), byte(0x88)
	if flags&flagWrite != 0 {
		opcode = 0x8a
	}
	h.put(atLength, uint32(n))
	copy(h[atCDB:], rw(opcode, off, n))
	return h
}

func dataOut(command *header, flags byte, tag, sn, offset uint32) header {
	h := header{opDataOut, flags}
	h.put(atTaskTag, command.get(atTaskTag))
	h.put(atTransferTag, tag)
	h.put(atDataSN, sn)
	h.put(atOffset, offset)
	return h
}

func (p *peer) expect(opcode byte) (header, []byte) {
	p.t.Helper()
	check(p.t, p.in.next())
	data, err := p.in.newData()
	check(p.t, err)
	equal(p.t, "opcode", p.in.h[0], opcode)
	return p.in.h, data
}

// ping also shows that the target has sent nothing else.
func (p *peer) ping() header {
	p.t.Helper()
	p.send(p.request(0x40|opNopOut, flagFinal), nil)
	h, _ := p.expect(opNopIn)
	equal(p.t, "tag of the NOP-In", h.get(atTaskTag), p.tag)
	return h
}

// expectClosed allows a Reject before the end.
func (p *peer) expectClosed() {
	p.t.Helper()
	rest, err := io.ReadAll(p.Conn)
	if errors.Is(err, os.ErrDeadlineExceeded) || len(rest) > 0 && rest[0] != opReject {
		p.t.Fatalf("the connection went on: %v, % x", err, rest[:min(len(rest), 48)])
	}
}
