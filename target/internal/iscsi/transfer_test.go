package iscsi

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
)

// The initiator checks the offset, DataSN, StatSN, segment and burst length of
// every PDU, and the residual of every command.
func TestAnyNegotiationMovesTheRightBytes(t *testing.T) {
	f := start(t)
	rapid.Check(t, func(rt *rapid.T) {
		length := rapid.OneOf(rapid.IntRange(512, 9000), rapid.IntRange(512, 1<<20))
		s, err := initiator.Dial(t.Context(), f.addr, initiator.Options{
			Target:          testTarget,
			HeaderDigest:    rapid.Bool().Draw(rt, "header digest"),
			DataDigest:      rapid.Bool().Draw(rt, "data digest"),
			NoImmediateData: rapid.Bool().Draw(rt, "no immediate data"),
			InitialR2T:      rapid.Bool().Draw(rt, "initial R2T"),
			MaxReceive:      length.Draw(rt, "segment"),
			FirstBurst:      length.Draw(rt, "first burst"),
			MaxBurst:        length.Draw(rt, "burst"),
			CmdSN:           rapid.Uint32().Draw(rt, "CmdSN"),
		})
		if err != nil {
			rt.Fatal(err)
		}
		defer s.Close()
		f.unit.disk.cold.Store(rapid.Bool().Draw(rt, "cold"))
		want := noise(rapid.Byte().Draw(rt, "seed"), 512*rapid.IntRange(1, 700).Draw(rt, "sectors"))
		got := make([]byte, len(want))
		for _, err := range []error{s.Write(t.Context(), want, 1536), s.Read(t.Context(), got, 1536), s.Logout(t.Context())} {
			if err != nil {
				rt.Fatal(err)
			}
		}
		if !bytes.Equal(got, want) || !f.unit.holds(1536, want) {
			rt.Fatal("the data changed")
		}
	})
}

func TestDigestIsCRC32CInWireOrder(t *testing.T) {
	// The example of RFC 3720, appendix B.4: 32 bytes of zeros.
	b := frame(header{}, make([]byte, 32), false, true)
	equal(t, "digest", fmt.Sprintf("% x", b[len(b)-4:]), "aa 36 91 8a")
}

func TestIdleSessionIsNeitherPingedNorDropped(t *testing.T) {
	const limit = 500 * time.Millisecond
	f := start(t, func(s *setup) { s.limits.stall, s.limits.discoveryIdle = limit, limit })
	p := f.raw()
	discovery := f.connect()
	discovery.login(0x87, identity[0], "SessionType=Discovery")
	discovery.expectClosed() // so the limits have passed
	p.send(p.command(flagFinal|flagRead, 0, 512), nil)
	p.expect(opDataIn)
}

func TestPaddingIsReadBeforeTheReply(t *testing.T) {
	p := start(t).raw()
	wire := p.frame(p.request(opNopOut, flagFinal), []byte("hello"))
	for i := range len(wire) - 1 {
		p.sendBytes(wire[i : i+1])
	}
	check(t, p.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	if n, _ := p.Read(make([]byte, 1)); n > 0 {
		t.Fatal("the target answered before the PDU was whole")
	}
	check(t, p.SetReadDeadline(time.Now().Add(patience)))
	p.sendBytes(wire[len(wire)-1:])
	_, echo := p.expect(opNopIn)
	equal(t, "echo", string(echo), "hello")
}

func TestLongReadIsSeveralSequencesWithRightOffsets(t *testing.T) {
	const size, burst, segment = 40 << 10, 20000, 8192
	p := start(t).raw(fmt.Sprint("MaxBurstLength=", burst))
	p.send(p.command(flagFinal|flagRead, 0, size), nil)
	at := 0
	for sn, want := range []struct {
		n     int
		flags byte
	}{{segment, 0}, {segment, 0}, {burst - 2*segment, 0x80}, {segment, 0}, {segment, 0}, {burst - 2*segment, 0x80}, {size - 2*burst, 0x81}} {
		h, data := p.expect(opDataIn)
		equal(t, "flags", h[1], want.flags)
		equal(t, "DataSN, offset and ExpCmdSN", [3]uint32{h.get(atDataSN), h.get(atOffset), h.get(atExpCmdSN)}, [3]uint32{uint32(sn), uint32(at), p.cmdSN})
		equal(t, "right data", bytes.Equal(data, diskImage[at:at+want.n]), true)
		at += want.n
	}
}

func TestSplitWriteHasNoResidual(t *testing.T) {
	f := start(t)
	p := f.raw("InitialR2T=No")
	data := noise(1, 34*512)
	command := p.command(flagWrite, 0, len(data))
	p.send(command, data[:8192])
	p.send(dataOut(&command, flagFinal, noTag, 0, 8192), data[8192:])
	h, _ := p.expect(opResponse)
	equal(t, "flags, response and status", [3]byte(h[1:]), [3]byte{flagFinal})
	equal(t, "residual", h.get(atResidual), 0)
	equal(t, "written", f.unit.holds(0, data), true)
}

func TestResiduals(t *testing.T) {
	s := start(t).dial(initiator.Options{})
	for _, c := range []struct {
		cdb                     []byte
		out, in, data, residual int
	}{
		{rw(0x88, 0, 512), 0, 0, 0, -512},
		{rw(0x88, 0, 1024), 0, 512, 512, -512},
		{rw(0x88, 0, 512), 0, 10000, 512, 9488},
		{rw(0x88, 0, 512), 0, 5 << 20, 512, 5<<20 - 512},
		{rw(0x88, diskSize, 512), 0, 512, 0, 512},
		{rw(0x8a, 0, 1024), 512, 0, 0, -512},
		{rw(0x8a, 0, 512), 10000, 0, 0, 9488},
		{rw(0x8a, 0, 5<<20), 5 << 20, 0, 0, 5 << 20},
	} {
		result, err := s.Do(t.Context(), c.cdb, make([]byte, c.out), c.in)
		check(t, err)
		equal(t, fmt.Sprint("data and residual of ", c), [2]int{len(result.Data), result.Residual}, [2]int{c.data, c.residual})
	}
}

func TestDeepQueueAcrossCmdSNWrap(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{CmdSN: 1<<32 - 100})
	f.unit.disk.cold.Store(true)
	release := f.unit.hold(t)
	var tasks []*initiator.Task
	for i := range 512 {
		if i == commandWindow {
			f.unit.awaitRunning(t, commandWindow)
			release()
		}
		tasks = append(tasks, begin(t, s, read(i*512, 512)))
	}
	for i, task := range tasks {
		equal(t, "right data", bytes.Equal(finish(t, task), diskImage[i*512:][:512]), true)
	}
}

func TestStatSNIsOwnAndWraps(t *testing.T) {
	p := start(t).connect()
	h := p.loginHeader(0x87)
	h.put(atExpStatSN, 1<<32-2)
	p.send(h, joinKeys(identity...))
	first, _ := p.expect(opLoginDone)
	for i := range uint32(4) {
		pong := p.ping() // with an ExpStatSN of 0 each time
		equal(t, "StatSN", pong.get(atStatSN), first.get(atStatSN)+1+i)
	}
}

func TestCommandsOutsideTheWindowAreIgnored(t *testing.T) {
	f := start(t)
	p := f.raw()
	expected := p.cmdSN
	for _, sn := range []uint32{expected - 1, expected + commandWindow, expected + 1<<31} {
		p.cmdSN = sn
		p.send(p.command(flagFinal|flagWrite, 0, 512), make([]byte, 512))
	}
	p.cmdSN = expected
	h := p.ping()
	equal(t, "window", [2]uint32{h.get(atExpCmdSN), h.get(atMaxCmdSN)}, [2]uint32{expected, expected + commandWindow - 1})
	equal(t, "commands run", f.unit.started.Load(), 0)
}

func TestWrongDataSNFailsOnlyTheCommand(t *testing.T) {
	f := start(t)
	p := f.raw("MaxBurstLength=1024")
	for _, numbers := range [][2]uint32{{0, 0}, {1, 0}, {27, 28}} {
		command := p.command(flagFinal|flagWrite, 0, 4096)
		p.send(command, nil)
		r2t, _ := p.expect(opR2T)
		p.send(dataOut(&command, 0, r2t.get(atTransferTag), numbers[0], 0), make([]byte, 512))
		p.send(dataOut(&command, flagFinal, r2t.get(atTransferTag), numbers[1], 512), make([]byte, 512))
		h, sense := p.expect(opResponse)
		equal(t, "status and sense", [4]byte{h[3], sense[4], sense[14], sense[15]}, [4]byte{2, 0x0b, 0x47, 0x05})
	}
	equal(t, "commands run", f.unit.started.Load(), 0)
}

func TestBadDataOutNeverExecutes(t *testing.T) {
	f := start(t)
	for name, spoil := range map[string]func(*peer, header) []byte{
		"offset":       func(p *peer, h header) []byte { h.put(atOffset, 512); return p.frame(h, make([]byte, 512)) },
		"too long":     func(p *peer, h header) []byte { return p.frame(h, make([]byte, 2048)) },
		"too short":    func(p *peer, h header) []byte { return p.frame(h, make([]byte, 512)) },
		"no final bit": func(p *peer, h header) []byte { h[1] = 0; return p.frame(h, make([]byte, 1024)) },
		"transfer tag": func(p *peer, h header) []byte { h.put(atTransferTag, noTag); return p.frame(h, make([]byte, 1024)) },
		"data digest":  func(p *peer, h header) []byte { b := p.frame(h, make([]byte, 1024)); b[100]++; return b },
		"head digest":  func(p *peer, h header) []byte { b := p.frame(h, make([]byte, 1024)); b[10]++; return b },
	} {
		p := f.raw("HeaderDigest=CRC32C", "DataDigest=CRC32C")
		command := p.command(flagFinal|flagWrite, 0, 1024)
		p.send(command, nil)
		r2t, _ := p.expect(opR2T)
		p.sendBytes(spoil(p, dataOut(&command, flagFinal, r2t.get(atTransferTag), 0, 0)))
		p.expectClosed()
		equal(t, "commands run after a bad "+name, f.unit.started.Load(), 0)
	}
}

func TestMalformedPDUEndsOnlyItsConnection(t *testing.T) {
	f := start(t)
	bystander := f.dial(initiator.Options{})
	cases := map[string]func(*peer) []byte{
		"unknown opcode": func(p *peer) []byte { return p.frame(p.request(0x1f, flagFinal), nil) },
		"second login":   func(p *peer) []byte { return p.frame(p.loginHeader(0x87), nil) },
		"CmdSN gap":      func(p *peer) []byte { p.cmdSN++; return p.frame(p.command(flagFinal|flagRead, 0, 512), nil) },
		"data in a read": func(p *peer) []byte { return p.frame(p.command(flagFinal|flagRead, 0, 512), make([]byte, 512)) },
		"too much data":  func(p *peer) []byte { return p.frame(p.command(flagFinal|flagWrite, 0, 512), make([]byte, 1024)) },
		"oversized": func(p *peer) []byte {
			h := p.request(opNopOut, flagFinal)
			h.setDataLength(maxSegment + 1)
			return h[:]
		},
		"long text": func(p *peer) []byte {
			h := p.request(opText, flagFinal)
			h.setDataLength(maxText + 1)
			return h[:]
		},
		"immediate data digest": func(p *peer) []byte {
			b := p.frame(p.command(flagFinal|flagWrite, 0, 512), make([]byte, 512))
			b[100]++
			return b
		},
	}
	for _, wire := range cases {
		p := f.raw("DataDigest=CRC32C")
		p.sendBytes(wire(p))
		p.expectClosed()
	}
	p := f.connect()
	p.sendBytes([]byte("GET / HTTP/1.1\r\n" + strings.Repeat("Header: value\r\n", 40)))
	p.expectClosed()
	await(t, "counted errors", func() bool { return f.Stats().ProtocolErrors == uint64(len(cases)+1) })
	equal(t, "written", f.unit.holds(0, diskImage[:1024]), true)
	finish(t, begin(t, bystander, read(0, 512)))
}

func TestHitsOvertakeMisses(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{})
	release := f.unit.hold(t)
	slow := begin(t, s, write(4096, noise(1, 512)))
	f.unit.awaitRunning(t, 1)
	finish(t, begin(t, s, read(0, 512)))
	f.unit.pass()
	finish(t, begin(t, s, write(8192, noise(2, 512))))
	release()
	finish(t, slow)
}

func TestOrderedTaskIsABarrier(t *testing.T) {
	f := start(t)
	s := f.dial(initiator.Options{})
	release := f.unit.hold(t)
	first := begin(t, s, write(0, noise(1, 512)))
	f.unit.awaitRunning(t, 1)
	f.unit.pass()
	data := noise(2, 512<<10)
	ordered := write(0, data)
	ordered.Ordered = true
	second, hit := begin(t, s, ordered), begin(t, s, read(0, 512))
	check(t, s.Ping(t.Context()))
	equal(t, "tasks", f.Stats().Tasks, 3)
	release()
	equal(t, "the read saw the ordered write", bytes.Equal(finish(t, first, second, hit), data[:512]), true)
}

func TestHitPathDoesNotAllocate(t *testing.T) {
	p := start(t).raw()
	const depth = 32
	var requests []byte
	for range depth {
		requests = append(requests, p.frame(p.command(flagFinal|flagRead, 0, 4096), nil)...)
	}
	replies := make([]byte, depth*(headerSize+4096))
	allocations := testing.AllocsPerRun(100, func() {
		p.sendBytes(requests)
		_, err := io.ReadFull(p.Conn, replies)
		check(t, err)
		for at := atCmdSN; at < len(requests); at += headerSize {
			be.PutUint32(requests[at:], be.Uint32(requests[at:])+depth)
		}
	})
	// A full socket costs a goroutine, but nothing may grow with the commands.
	if allocations > depth/4 {
		t.Fatalf("%v allocations for %d hits", allocations, depth)
	}
}

type wrappingListener struct{ net.Listener }

func (l wrappingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return struct{ net.Conn }{conn}, err
}

func TestAnyConnWillDo(t *testing.T) {
	f := start(t, func(s *setup) { s.listening = func(l net.Listener) net.Listener { return wrappingListener{l} } })
	s := f.dial(initiator.Options{MaxReceive: 512})
	data := noise(1, 1<<20)
	finish(t, begin(t, s, write(0, data)))
	equal(t, "right data", bytes.Equal(finish(t, begin(t, s, read(0, len(data)))), data), true)
}

func runTool(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
}

func TestQEMUSendsDroppedDataAgain(t *testing.T) {
	testenv.Need(t, "qemu-img")
	f := start(t, func(s *setup) { s.limits.taskBytes, s.limits.earlyBytes = 0, 0 })
	data, path := noise(1, diskSize), filepath.Join(t.TempDir(), "image")
	check(t, os.WriteFile(path, data, 0o600))
	// The first write keeps the only buffer until a later one has lost its data.
	f.unit.disk.beforeWrite.Store(new(func() {
		for f.Stats().Resolicited == 0 && t.Context().Err() == nil {
			time.Sleep(time.Millisecond)
		}
	}))
	runTool(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", path, "iscsi://"+f.addr+"/"+testTarget+"/0")
	equal(t, "written", f.unit.holds(0, data), true)
}
