package iscsi

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/target/internal/scsi"
)

const (
	// maxSuspension is the time after which Linux doubts a session that has not answered its ping.
	maxSuspension = 5 * time.Second
	resumePause   = 5 * time.Millisecond
	savedVersion  = 1
)

// saved is Suspended.State, as JSON. It passes between releases.
type saved struct {
	Version int `json:"version"`
	// At is the time of the suspension, since the host's boot.
	At        time.Duration     `json:"at"`
	Target    string            `json:"target"`
	Initiator string            `json:"initiator"`
	Note      string            `json:"note"`
	Proved    [sha256.Size]byte `json:"proved"`
	ISID      [6]byte           `json:"isid"`
	Port      uint16            `json:"port"`
	Session   uint64            `json:"session"`
	TSIH      uint16            `json:"tsih"`
	CID       uint16            `json:"cid"`

	StatSN   uint32 `json:"stat_sn"`
	ExpCmdSN uint32 `json:"exp_cmd_sn"`
	// MaxCmdSN is the last that the initiator was told.
	MaxCmdSN uint32 `json:"max_cmd_sn"`
	// Asked is what is left of the time that it was given to log out.
	Asked time.Duration `json:"asked"`

	HeaderDigest  bool `json:"header_digest"`
	DataDigest    bool `json:"data_digest"`
	ImmediateData bool `json:"immediate_data"`
	InitialR2T    bool `json:"initial_r2t"`
	FirstBurst    int  `json:"first_burst"`
	MaxBurst      int  `json:"max_burst"`
	MaxSend       int  `json:"max_send"`
	MaxReceive    int  `json:"max_receive"`
}

// save is called with c.mu held, when nothing is being sent.
func (c *conn) save() []byte {
	s, p := c.describe(), c.params
	state, _ := json.Marshal(saved{ // it has no field that can fail
		Version: savedVersion, At: c.restingSince, Target: s.Target, Initiator: s.Initiator, Note: s.Note, Proved: s.proved,
		ISID: s.Nexus.ISID, Port: s.Nexus.Port, Session: s.Nexus.Session, TSIH: c.tsih, CID: c.cid,
		StatSN: c.out.statSN, ExpCmdSN: c.expCmdSN, MaxCmdSN: c.out.maxCmdSN, Asked: max(0, time.Until(c.askedUntil)),
		HeaderDigest: p.headerDigest, DataDigest: p.dataDigest, ImmediateData: p.immediateData, InitialR2T: p.initialR2T,
		FirstBurst: p.firstBurst, MaxBurst: p.maxBurst, MaxSend: p.maxSend, MaxReceive: p.maxReceive,
	})
	return state
}

func parseSaved(state []byte) (s saved, _ error) {
	if err := json.Unmarshal(state, &s); err != nil {
		return s, fmt.Errorf("the session's state is damaged: %w", err)
	}
	if s.Version != savedVersion {
		return s, fmt.Errorf("the session's state has version %d, and this release reads %d", s.Version, savedVersion)
	}
	if min(s.FirstBurst, s.MaxBurst, s.MaxSend, s.MaxReceive) < 512 || s.MaxReceive > maxSegment || s.MaxCmdSN+1-s.ExpCmdSN > commandWindow {
		return s, errors.New("the session's state has lengths that no login agrees on")
	}
	return s, nil
}

// Resume goes on with a session in the background, as soon as the directory has
// its target. It closes x.Socket.
func (s *Server) Resume(x Suspended) error {
	defer x.Socket.Close()
	state, err := parseSaved(x.State)
	if err != nil {
		return err
	}
	socket, err := net.FileConn(x.Socket)
	if err != nil {
		return err
	}
	if _, ok := socket.(*net.TCPConn); !ok || socket.RemoteAddr() == nil {
		return errors.Join(errors.New("the session's connection has ended"), socket.Close())
	}
	c := newConn(s, socket)
	c.recall(state)
	s.setResting(c, true)
	s.run(c, false, func() error {
		defer s.setResting(c, false)
		return c.resume(state)
	})
	return nil
}

// recall gives c the identity of the session.
func (c *conn) recall(s saved) {
	c.tsih, c.cid = s.TSIH, s.CID
	c.session.Target, c.session.Initiator, c.session.proved, c.session.Resumed = s.Target, s.Initiator, s.Proved, true
	c.session.Nexus = scsi.Nexus{Initiator: s.Initiator, ISID: s.ISID, Port: s.Port, Session: s.Session}
	c.note.Store(&s.Note)
}

var errNotResumed = errors.New("the session cannot be resumed")

// resume takes the place of the login.
func (c *conn) resume(s saved) error {
	since := time.Now().Add(s.At - clock.Now())
	deadline := since.Add(maxSuspension)
	socket := c.socket.(*net.TCPConn)
	_, r := c.findAgain()
	for r != nil && r.status == statusUnavailable && time.Now().Before(deadline) && !c.stopping.Load() && wake.Pause(c.ctx, nil, resumePause) {
		_, r = c.findAgain()
	}
	// The initiator may have logged in anew, and this would replace that session.
	if _, err := s.awaited(socket); err != nil {
		return err
	}
	if r = c.open(false, deadline, c.findAgain); r != nil {
		return fmt.Errorf("%w: %s", errNotResumed, r.text)
	}
	waiting, err := s.awaited(socket)
	if err != nil {
		return err
	}
	c.backdated = backdated{bytes: waiting, to: since}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.params = params{s.HeaderDigest, s.DataDigest, s.ImmediateData, s.InitialR2T, s.FirstBurst, s.MaxBurst, s.MaxSend, s.MaxReceive}
	c.out.statSN, c.out.maxCmdSN, c.expCmdSN, c.maxCmdSN = s.StatSN, s.MaxCmdSN, s.ExpCmdSN, s.ExpCmdSN+commandWindow-1
	c.fullFeature, c.askedUntil = true, since.Add(s.Asked)
	if s.MaxCmdSN+1 == s.ExpCmdSN { // the initiator can send nothing until it hears of the open window
		news := reply{h: header{opNopIn, flagFinal}}
		news.h.put(atTaskTag, noTag)
		news.h.put(atTransferTag, noTag)
		c.push(&news)
	}
	c.log().Info("iSCSI session resumed")
	return nil
}

// awaited is unread, but fails too once the initiator may have given up without a word.
func (s *saved) awaited(socket syscall.Conn) (bytes int, err error) {
	if bytes, err = unread(socket); err == nil && clock.Now()-s.At > maxSuspension {
		err = fmt.Errorf("it has waited for more than %v", maxSuspension)
	}
	if err != nil {
		return 0, fmt.Errorf("%w: %s", errNotResumed, err.Error())
	}
	return bytes, nil
}

// findAgain checks that the session's login would still pass.
func (c *conn) findAgain() (Target, *refusal) {
	t, r := find(c.server.directory, c.session.Target)
	if r == nil && (!t.Honours(c.session) || portalsOf(c.server.directory)[0].Tag != c.session.Nexus.Port) {
		r = refusef(statusAuthorization, "its login would no longer pass")
	}
	return t, r
}

// unread counts the bytes that wait in a socket. It fails if the initiator has
// hung up, since that may have sent the same commands elsewhere.
func unread(socket syscall.Conn) (bytes int, failure error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	err = raw.Control(func(fd uintptr) {
		var info *unix.TCPInfo
		if info, failure = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); failure != nil {
			return
		}
		if bytes, failure = unix.IoctlGetInt(int(fd), unix.SIOCINQ); info.State != unix.BPF_TCP_ESTABLISHED {
			failure = errors.New("the initiator has closed the connection")
		}
	})
	return bytes, errors.Join(err, failure)
}

// backdated is the input that waited while a session was suspended. A write in
// it counts as that old, so that it never starts after its initiator has given up.
type backdated struct {
	bytes int
	to    time.Time
}

// read notes that the input buffer was empty, and has got n bytes.
func (b *backdated) read(n int) {
	if b.bytes <= 0 {
		*b = backdated{}
	} else {
		b.bytes -= n
	}
}

func (b *backdated) arrival() time.Time {
	if b.to.IsZero() {
		return time.Now()
	}
	return b.to
}
