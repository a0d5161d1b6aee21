package iscsi

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	stageSecurity    = 0
	stageOperational = 1
	stageFullFeature = 3
)

// Login status, class and detail. Initiators retry class 3 and give up on class 2.
const (
	statusMoved          = 0x0101 // temporarily
	statusInitiatorError = 0x0200
	statusAuthentication = 0x0201
	statusAuthorization  = 0x0202
	statusNotFound       = 0x0203
	statusVersion        = 0x0205
	statusConnections    = 0x0206
	statusMissingKey     = 0x0207
	statusSessionType    = 0x0209
	statusNoSession      = 0x020a
	statusInvalidPDU     = 0x020b
	statusUnavailable    = 0x0301
	statusOutOfResources = 0x0302
)

// refusal is a login that fails with a status.
type refusal struct {
	status uint16
	text   string
	keys   []byte // of the response
}

func refusef(status uint16, format string, args ...any) *refusal {
	return &refusal{status: status, text: fmt.Sprintf(format, args...)}
}

// login is the login phase of one connection (RFC 7143, section 6.3). It does
// no I/O: step turns each request into its response.
type login struct {
	directory Directory
	tag       uint16
	peer      netip.Addr
	random    io.Reader

	first      header
	pdus, size int
	stage      byte
	partial    []byte            // text that the next PDU continues
	keys       map[string]string // all that the initiator has said

	initiator string
	discovery bool
	target    Target
	chap      *chap // set once CHAP is agreed
	proved    bool  // the initiator passed CHAP
	declared  bool  // our segment limit has been sent
	params    params
}

func newLogin(d Directory, peer netip.Addr, random io.Reader) *login {
	return &login{directory: d, tag: portalsOf(d)[0].Tag, peer: peer, random: random, keys: map[string]string{}, params: defaultParams}
}

func (l *login) done() bool      { return l.stage == stageFullFeature }
func (l *login) needsCHAP() bool { return l.target.CHAP != nil && !l.proved }

// step returns the flags and the text of the response.
func (l *login) step(h *header, data []byte) (flags byte, text []byte, r *refusal) {
	if r := l.checkHeader(h); r != nil {
		return 0, nil, r
	}
	flags = l.stage << 2
	l.partial = append(l.partial, data...)
	if h.has(flagContinue) {
		return flags, nil, nil
	}
	pairs, err := parsePairs(l.partial)
	if err != nil {
		return 0, nil, refusef(statusInitiatorError, "%v", err)
	}
	l.partial = nil
	if text, r = l.answer(pairs); r != nil {
		return 0, nil, r
	}
	if len(text) > defaultSegment {
		return 0, nil, refusef(statusInitiatorError, "too many keys to answer")
	}
	if l.needsCHAP() && (l.stage != stageSecurity || l.chap == nil && h.has(flagTransit)) {
		return 0, nil, refusef(statusAuthentication, "the target needs CHAP, and the initiator did not offer it")
	}
	// iPXE asks to move on in every round of CHAP.
	if h.has(flagTransit) && !l.needsCHAP() {
		l.stage = h[1] & 3
		flags |= flagTransit | l.stage
	}
	return flags, text, nil
}

func (l *login) checkHeader(h *header) *refusal {
	current, next := h[1]>>2&3, h[1]&3
	if l.pdus == 0 {
		l.first, l.stage = *h, current
	}
	l.pdus++
	l.size += h.dataLength()
	switch {
	case h.opcode() != opLogin:
		return refusef(statusInvalidPDU, "opcode %#x during login", h.opcode())
	case h[3] != 0:
		return refusef(statusVersion, "iSCSI version %d is unknown", h[3])
	case l.pdus > maxLoginPDUs || l.size > maxText:
		return refusef(statusInitiatorError, "the login is longer than %d PDUs or %d bytes", maxLoginPDUs, maxText)
	case [6]byte(h[8:]) != [6]byte(l.first[8:]):
		return refusef(statusInitiatorError, "the ISID changed during login")
	case current != l.stage || current > stageOperational,
		h.has(flagTransit) && (h.has(flagContinue) || next <= current || next == 2):
		return refusef(statusInitiatorError, "login flags %#x in stage %d", h[1], l.stage)
	}
	return nil
}

func (l *login) answer(pairs []pair) (text []byte, r *refusal) {
	for _, p := range pairs {
		if old, ok := l.keys[p.key]; ok && old != p.value {
			return nil, refusef(statusInitiatorError, "%s was given two values", p.key)
		}
		l.keys[p.key] = p.value
	}
	if l.initiator == "" {
		if r := l.identify(); r != nil {
			return nil, r
		}
		if !l.discovery {
			text = appendPair(text, "TargetPortalGroupTag", strconv.Itoa(int(l.tag)))
		}
	}
	// FirstBurstLength depends on this key, which may come after it. A bad
	// value is reported below.
	if offer, ok := l.keys["MaxBurstLength"]; ok {
		_, _ = l.params.negotiate("MaxBurstLength", offer)
	}
	for _, p := range pairs {
		switch p.key {
		case "InitiatorName", "TargetName", "SessionType", "TargetPortalGroupTag", "CHAP_N", "CHAP_I", "CHAP_C":
		case "AuthMethod", "CHAP_A", "CHAP_R":
			var err error
			if text, err = l.authenticate(text, p); err != nil {
				return nil, refusef(statusAuthentication, "%v", err)
			}
		default:
			answer, err := l.params.negotiate(p.key, p.value)
			if err != nil {
				return nil, refusef(statusInitiatorError, "%v", err)
			}
			if answer != "" {
				text = appendPair(text, p.key, answer)
			}
		}
	}
	if l.stage == stageOperational && !l.declared {
		if l.declared = true; !l.discovery {
			l.params.maxReceive = maxSegment
		}
		text = appendPair(text, keySegment, strconv.Itoa(l.params.maxReceive))
	}
	return text, nil
}

// identify reads the keys that the first request must have.
func (l *login) identify() (r *refusal) {
	const maxName = 223
	name := l.keys["InitiatorName"]
	if name == "" {
		return refusef(statusMissingKey, "no InitiatorName")
	}
	if len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return refusef(statusInitiatorError, "InitiatorName %.64q is not an iSCSI name", name)
	}
	l.initiator = strings.ToLower(name)
	switch kind := l.keys["SessionType"]; kind {
	case "Discovery":
		l.discovery = true
		return nil
	case "Normal", "":
		l.target, r = l.findTarget()
		return r
	default:
		return refusef(statusSessionType, "SessionType %.64q is unknown", kind)
	}
}

func (l *login) findTarget() (Target, *refusal) {
	name := l.keys["TargetName"]
	if name == "" {
		return Target{}, refusef(statusMissingKey, "no TargetName")
	}
	t, r := find(l.directory, name)
	switch {
	case r != nil:
		return Target{}, r
	case t.Admits(l.initiator, l.peer):
		return t, nil
	case len(t.Allow) == 0:
		return Target{}, refusef(statusAuthorization, "the target takes only loopback logins; give it an allow list or CHAP")
	default:
		return Target{}, refusef(statusAuthorization, "the initiator is not on the target's allow list")
	}
}

func find(d Directory, name string) (Target, *refusal) {
	switch t, err := lookup(d, name); {
	case errors.Is(err, ErrNoTarget):
		return Target{}, refusef(statusNotFound, "no such target")
	case err != nil:
		return Target{}, refusef(statusUnavailable, "%v", err)
	default:
		return t, nil
	}
}

// confirm looks the target up again, in case it changed during the login.
func (l *login) confirm() (Target, *refusal) {
	t, r := l.findTarget()
	if r == nil && t.CHAP != nil && (l.target.CHAP == nil || *t.CHAP != *l.target.CHAP) {
		r = refusef(statusUnavailable, "the target's CHAP secret changed during login")
	}
	return t, r
}

func (l *login) authenticate(text []byte, p pair) (_ []byte, err error) {
	switch {
	case p.key == "AuthMethod" && l.target.CHAP == nil:
		if _, err := firstOf(p.value, "None"); err != nil {
			return nil, errors.New("the initiator insists on authentication, and none is set up for this session")
		}
		return appendPair(text, p.key, "None"), nil
	case p.key == "AuthMethod" && l.chap == nil:
		if _, err := firstOf(p.value, "CHAP"); err != nil {
			return nil, errors.New("the target needs CHAP, and the initiator did not offer it")
		}
		l.chap = new(chap)
		return appendPair(text, p.key, "CHAP"), nil
	case p.key == "CHAP_A" && l.chap != nil && l.chap.challenge == nil:
		return l.chap.begin(text, p.value, l.random)
	case p.key == "CHAP_R" && l.chap != nil && l.chap.challenge != nil && !l.proved:
		text, err = l.chap.finish(text, l.keys, l.target)
		l.proved = err == nil
		return text, err
	}
	return nil, fmt.Errorf("%s is out of turn", p.key)
}
