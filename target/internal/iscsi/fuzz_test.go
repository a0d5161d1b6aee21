package iscsi

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// script is a connection that delivers some bytes and discards the answers.
type script struct {
	net.Conn
	input io.Reader
}

func (s script) Read(p []byte) (int, error)     { return s.input.Read(p) }
func (script) Write(p []byte) (int, error)      { return len(p), nil }
func (script) Close() error                     { return nil }
func (script) SetReadDeadline(time.Time) error  { return nil }
func (script) SetWriteDeadline(time.Time) error { return nil }
func (script) LocalAddr() net.Addr              { return &net.TCPAddr{IP: net.IPv6loopback, Port: 3260} }
func (script) RemoteAddr() net.Addr             { return &net.TCPAddr{IP: net.IPv6loopback, Port: 1} }

// FuzzPDUs feeds a whole connection. It must end, and give back all it took.
func FuzzPDUs(f *testing.F) {
	login := func(keys ...string) []byte {
		return frame(header{0x40 | opLogin, 0x87}, joinKeys(keys...), false, false)
	}
	normal := login(append([]string{"InitialR2T=No", "FirstBurstLength=1024"}, identity...)...)
	p := &peer{}
	command := p.command(flagWrite, 0, 2048)
	f.Add(slices.Concat(normal, p.frame(command, make([]byte, 512)),
		p.frame(dataOut(&command, flagFinal, noTag, 0, 512), make([]byte, 512)),
		p.frame(dataOut(&command, flagFinal, 1, 0, 1024), make([]byte, 1024)),
		p.frame(p.command(flagFinal|flagRead, 0, 4096), nil),
		p.frame(p.command(flagFinal|flagRead, 0, 1<<20), nil),
		p.frame(p.request(opNopOut, flagFinal), []byte("ping")),
		p.frame(p.request(opManage, flagFinal|abortTask), nil),
		p.frame(p.request(opManage, flagFinal|lunReset), nil),
		p.frame(p.request(opLogout, flagFinal), nil)))
	p = &peer{}
	f.Add(slices.Concat(login(identity[0], "SessionType=Discovery"), p.frame(p.request(opText, flagFinal), joinKeys("SendTargets=All"))))
	p = &peer{in: pduReader{headerDigest: true, dataDigest: true}}
	f.Add(slices.Concat(login(append([]string{"HeaderDigest=CRC32C", "DataDigest=CRC32C"}, identity...)...),
		p.frame(p.command(flagFinal|flagWrite, 0, 512), make([]byte, 510))))

	unit := newTestUnit(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		s := NewServer(Static{{Name: testTarget, Unit: unit}}, nil)
		c := newConn(s, script{input: bytes.NewReader(input)})
		c.serve(c.login)
		check(t, s.Shutdown(t.Context()))
		equal(t, "bytes, sessions and arenas left", [3]int{s.Stats().BufferBytes, len(s.sessions), s.arenas.made - len(s.arenas.free)}, [3]int{})
	})
}

// FuzzLoginKeys takes requests apart at 0xff; each begins with its flags.
func FuzzLoginKeys(f *testing.F) {
	f.Add(slices.Concat([]byte{0x87}, joinKeys(identity...), joinKeys("MaxBurstLength=0x200", "FirstBurstLength=4096", "DataDigest=CRC32C,None")), false)
	f.Add(slices.Concat([]byte{0x81}, joinKeys(identity...), joinKeys("AuthMethod=CHAP"), []byte{0xff, 0}, joinKeys("CHAP_A=7,5"),
		[]byte{0xff, 0x83}, joinKeys("CHAP_N=user", "CHAP_R=0bAAAA", "CHAP_I=1", "CHAP_C=0x123")), true)
	f.Fuzz(func(t *testing.T, input []byte, chap bool) {
		target := Target{Name: testTarget}
		if chap {
			target.CHAP = &userSecret
		}
		l := newLogin(Static{target}, netip.IPv6Loopback(), rand.NewChaCha8([32]byte{}))
		for request := range bytes.SplitSeq(input, []byte{0xff}) {
			if len(request) == 0 || l.done() {
				break
			}
			h := header{opLogin, request[0]}
			h.setDataLength(len(request) - 1)
			_, text, refused := l.step(&h, request[1:])
			if refused != nil {
				return
			}
			_, err := parsePairs(text)
			check(t, err)
		}
		if l.done() && chap && !l.discovery {
			t.Fatal("logged in without the secret")
		}
		if p := l.params; min(p.firstBurst, p.maxSend) < 512 || p.firstBurst > min(p.maxBurst, maxFirstBurst) {
			t.Fatalf("negotiated %+v", p)
		}
	})
}
