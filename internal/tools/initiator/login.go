package initiator

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
)

// Credentials are a CHAP name and secret.
type Credentials struct{ User, Secret string }

// Options describe a login. Only Target is needed.
type Options struct {
	Target    string
	Initiator string  // default DefaultName
	ISID      [6]byte // default random

	CHAP       *Credentials
	MutualCHAP *Credentials // what the target must prove
	SHA256     bool         // CHAP with SHA-256 in place of MD5

	HeaderDigest, DataDigest bool
	NoImmediateData          bool
	InitialR2T               bool
	// MaxReceive, FirstBurst and MaxBurst default to 256 KiB.
	MaxReceive, FirstBurst, MaxBurst int
	// CmdSN is the first command's sequence number.
	CmdSN uint32
	// IgnorePings leaves the target's pings unanswered, as iPXE does.
	IgnorePings bool
	// ReportCleared returns the unit attention of a command that may have taken
	// effect, where others are retried.
	ReportCleared bool
}

// DefaultName is the initiator name when Options gives none.
const DefaultName = "iqn.2026-12.local.cardd:initiator"

// LoginError is a login that the target refused.
type LoginError struct {
	Status uint16 // class and detail, such as 0x0203
	// Portal is where a redirection points.
	Portal string
}

func (e *LoginError) Error() string {
	reason := map[uint16]string{
		0x0101: "it is redirected to " + e.Portal,
		0x0201: "authentication failed",
		0x0202: "this initiator is not allowed",
		0x0203: "no such target",
		0x0301: "the target is unavailable",
		0x0302: "the target is out of resources",
	}[e.Status]
	return fmt.Sprintf("login refused with status %#04x: %s", e.Status, cmp.Or(reason, "see the target's log"))
}

// Dial logs in to a target, and follows one redirection. ctx bounds the login only.
func Dial(ctx context.Context, addr string, o Options) (*Session, error) {
	if o.Target == "" {
		return nil, errors.New("no target name given")
	}
	s, err := dial(ctx, addr, o)
	if refused, ok := errors.AsType[*LoginError](err); ok && refused.Portal != "" {
		return dial(ctx, refused.Portal, o)
	}
	return s, err
}

// dial opens a discovery session if o names no target.
func dial(ctx context.Context, addr string, o Options) (*Session, error) {
	const burst = 256 << 10
	o.Initiator = cmp.Or(o.Initiator, DefaultName)
	o.MaxReceive, o.FirstBurst, o.MaxBurst = cmp.Or(o.MaxReceive, burst), cmp.Or(o.FirstBurst, burst), cmp.Or(o.MaxBurst, burst)
	o.FirstBurst = min(o.FirstBurst, o.MaxBurst)
	if o.ISID == [6]byte{} {
		o.ISID[0] = 0x80
		rand.Read(o.ISID[1:])
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	s := &Session{
		conn:        conn,
		in:          bufio.NewReaderSize(conn, max(o.MaxReceive, 8192)+64),
		framing:     framing{maxReceive: 8192},
		cmdSN:       o.CmdSN,
		ignorePings: o.IgnorePings, reportCleared: o.ReportCleared,
		tasks: map[uint32]*Task{},
		done:  make(chan struct{}), dismissed: make(chan struct{}, 1),
	}
	s.unsent.L, s.window.L = &s.mu, &s.mu
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	err = (&login{s: s, o: o, keys: map[string]string{}}).run()
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("log in to %s: %w", addr, err)
	}
	s.loops.Go(s.readLoop)
	s.loops.Go(s.writeLoop)
	return s, nil
}

type login struct {
	s    *Session
	o    Options
	keys map[string]string // all that the target has said
}

// Byte 1 of a login request: transit bit, current stage, next stage.
const (
	stayInSecurity = 0x00
	leaveSecurity  = 0x81
	finishLogin    = 0x87
)

func (l *login) run() error {
	o, s := l.o, l.s
	keys := []string{"InitiatorName=" + o.Initiator, "SessionType=Discovery"}
	if o.Target != "" {
		keys = append(keys[:1], "SessionType=Normal", "TargetName="+o.Target)
	}
	if o.CHAP != nil {
		if err := l.authenticate(keys); err != nil {
			return err
		}
		keys = nil
	}
	keys = append(keys,
		"HeaderDigest="+choose(o.HeaderDigest, "CRC32C", "None"),
		"DataDigest="+choose(o.DataDigest, "CRC32C", "None"),
		"MaxRecvDataSegmentLength="+strconv.Itoa(o.MaxReceive),
		"ErrorRecoveryLevel=0")
	if o.Target != "" {
		keys = append(keys,
			"InitialR2T="+choose(o.InitialR2T, "Yes", "No"),
			"ImmediateData="+choose(o.NoImmediateData, "No", "Yes"),
			"MaxBurstLength="+strconv.Itoa(o.MaxBurst),
			"FirstBurstLength="+strconv.Itoa(o.FirstBurst))
	}
	if err := l.exchange(finishLogin, keys...); err != nil {
		return err
	}
	s.framing = framing{l.keys["HeaderDigest"] == "CRC32C", l.keys["DataDigest"] == "CRC32C", o.MaxReceive}
	if s.framing.headerDigest != o.HeaderDigest || s.framing.dataDigest != o.DataDigest {
		return errors.New("the target did not agree to the digests")
	}
	s.immediateData, s.initialR2T = l.keys["ImmediateData"] != "No", l.keys["InitialR2T"] != "No"
	s.maxSend = l.length("MaxRecvDataSegmentLength", 8192)
	s.firstBurst = l.length("FirstBurstLength", 64<<10)
	s.maxBurst = l.length("MaxBurstLength", 256<<10)
	return nil
}

func choose(cond bool, yes, no string) string {
	if cond {
		return yes
	}
	return no
}

func (l *login) length(key string, otherwise int) int {
	if n, err := strconv.Atoi(l.keys[key]); err == nil && n >= 512 {
		return n
	}
	return otherwise
}

func (l *login) authenticate(identity []string) error {
	o := l.o
	if err := l.exchange(stayInSecurity, append(identity, "AuthMethod="+choose(o.MutualCHAP != nil, "CHAP", "CHAP,None"))...); err != nil {
		return err
	}
	if l.keys["AuthMethod"] == "None" && o.MutualCHAP == nil {
		return l.exchange(leaveSecurity)
	}
	if err := l.exchange(stayInSecurity, "CHAP_A="+choose(o.SHA256, "7", "5")); err != nil {
		return err
	}
	id, idErr := strconv.ParseUint(l.keys["CHAP_I"], 10, 8)
	challenge, err := hex.DecodeString(strings.TrimPrefix(l.keys["CHAP_C"], "0x"))
	if err := errors.Join(idErr, err); err != nil {
		return fmt.Errorf("bad CHAP challenge: %w", err)
	}
	keys := []string{"CHAP_N=" + o.CHAP.User, "CHAP_R=" + l.response(byte(id), o.CHAP.Secret, challenge)}
	if o.MutualCHAP == nil {
		return l.exchange(leaveSecurity, keys...)
	}
	rand.Read(challenge)
	if err := l.exchange(leaveSecurity, append(keys, "CHAP_I=1", fmt.Sprintf("CHAP_C=0x%x", challenge))...); err != nil {
		return err
	}
	if l.keys["CHAP_N"] != o.MutualCHAP.User || !strings.EqualFold(l.keys["CHAP_R"], l.response(1, o.MutualCHAP.Secret, challenge)) {
		return errors.New("the target failed mutual CHAP")
	}
	return nil
}

func (l *login) response(id byte, secret string, challenge []byte) string {
	message := append(append([]byte{id}, secret...), challenge...)
	if l.o.SHA256 {
		return fmt.Sprintf("0x%x", sha256.Sum256(message))
	}
	return fmt.Sprintf("0x%x", md5.Sum(message))
}

// exchange sends keys, and repeats the request until the target's answer is
// whole and any transit is granted.
func (l *login) exchange(flags byte, keys ...string) error {
	s := l.s
	var request, answer []byte
	for _, key := range keys {
		request = append(append(request, key...), 0)
	}
	for range 16 {
		h := header{opLogin | immediate, flags}
		copy(h[8:], l.o.ISID[:])
		h.put(24, s.cmdSN)
		h.put(28, s.expStatSN)
		if _, err := s.conn.Write(s.framing.append(nil, &h, request)); err != nil {
			return err
		}
		data, err := s.framing.read(s.in, &h)
		if err != nil {
			return err
		}
		if h[0] != opLoginDone {
			return fmt.Errorf("the target answered with opcode %#x", h[0])
		}
		if status := be.Uint16(h[36:]); status != 0 {
			_, portal, _ := strings.Cut(string(data), "TargetAddress=")
			portal, _, _ = strings.Cut(strings.TrimRight(portal, "\x00"), ",")
			return &LoginError{status, portal}
		}
		s.expStatSN, s.maxCmdSN = h.get(24)+1, h.get(32)
		request, answer = nil, append(answer, data...)
		if h[1]&continued == 0 && h[1]&final == flags&final {
			for pair := range bytes.SplitSeq(answer, []byte{0}) {
				key, value, _ := strings.Cut(string(pair), "=")
				l.keys[key] = value
			}
			return nil
		}
	}
	return errors.New("the target never left the login stage")
}

// Target is one answer of a discovery.
type Target struct {
	Name    string
	Portals []string // each is "address:port,tag"
}

// Discover lists the targets that a portal offers to this initiator.
func Discover(ctx context.Context, addr string, o Options) ([]Target, error) {
	o.Target = ""
	s, err := dial(ctx, addr, o)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	targets, err := s.SendTargets(ctx, "All")
	if err != nil {
		return nil, err
	}
	return targets, s.Logout(ctx)
}

// SendTargets asks for "All" targets, a named one, or "" for the session's own.
func (s *Session) SendTargets(ctx context.Context, which string) ([]Target, error) {
	h := header{opText, final}
	h.put(16, noTag)
	h.put(20, noTag)
	request := []byte("SendTargets=" + which + "\x00")
	var text []byte
	for {
		t, err := s.call(ctx, h, request)
		if err != nil {
			return nil, err
		}
		request, text = nil, append(text, t.result.Data...)
		if t.reply[1]&final != 0 {
			break
		}
		copy(h[8:24], t.reply[8:24])
	}
	var targets []Target
	for pair := range strings.SplitSeq(string(text), "\x00") {
		switch key, value, _ := strings.Cut(pair, "="); {
		case key == "TargetName":
			targets = append(targets, Target{Name: value})
		case key == "TargetAddress" && len(targets) > 0:
			last := &targets[len(targets)-1]
			last.Portals = append(last.Portals, value)
		case key != "":
			return nil, fmt.Errorf("the target answered SendTargets with %q", pair)
		}
	}
	return targets, nil
}
