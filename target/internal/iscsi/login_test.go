package iscsi

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
)

var (
	userSecret   = Credentials{"user", "the user's secret"}
	targetSecret = Credentials{"target", "the target's secret"}
)

func withCHAP(s *setup) { s.target.CHAP, s.target.MutualCHAP = &userSecret, &targetSecret }

func TestLoginTakesEveryStagePath(t *testing.T) {
	f := start(t)
	for _, path := range [][]byte{{0x81, 0x87}, {0x83}, {0x87}, {0x00, 0x81, 0x04, 0x87}} {
		p := f.connect()
		for i, flags := range path {
			var keys []string
			if i == 0 {
				if keys = identity; flags&0x0c == 0 {
					keys = append([]string{"AuthMethod=CHAP,None"}, keys...)
				}
			}
			h, answer := p.login(flags, keys...)
			equal(t, "status", status(&h), 0)
			equal(t, "flags", h[1], flags)
			equal(t, "TSIH given", be.Uint16(h[14:]) != 0, i == len(path)-1)
			equal(t, "portal group tag given", answer["TargetPortalGroupTag"] == "1", i == 0)
			if i == 0 && flags&0x0c == 0 {
				// open-iscsi fails on an operational key in the security stage.
				equal(t, "answer", fmt.Sprint(answer), "map[AuthMethod:None TargetPortalGroupTag:1]")
			}
		}
		p.ping()
	}
}

func TestCHAPCannotBeSkipped(t *testing.T) {
	f := start(t, withCHAP)
	for _, c := range []struct {
		flags byte
		keys  []string
	}{
		{0x87, nil}, {0x04, nil}, {0x83, nil}, {0x81, []string{"AuthMethod=None"}},
		{0x81, []string{"CHAP_N=user", "CHAP_R=0x00"}},
		{0x81, []string{"AuthMethod=CHAP", "CHAP_N=user", "CHAP_R=0x00"}},
		{0x81, []string{"AuthMethod=CHAP", "CHAP_A=6"}},
	} {
		p := f.connect()
		h, _ := p.login(c.flags, append(c.keys, identity...)...)
		equal(t, fmt.Sprint("status of ", c), status(&h), statusAuthentication)
		p.expectClosed()
	}
}

func TestNegotiationAnswersRealInitiators(t *testing.T) {
	const common = "DataDigest=None MaxOutstandingR2T=1 MaxConnections=1 ErrorRecoveryLevel=0 DataPDUInOrder=Yes DataSequenceInOrder=Yes DefaultTime2Retain=0 "
	f := start(t)
	for name, c := range map[string][2]string{
		"open-iscsi": {
			common + "HeaderDigest=None InitialR2T=No ImmediateData=Yes FirstBurstLength=262144 MaxBurstLength=16776192 MaxRecvDataSegmentLength=262144 DefaultTime2Wait=2 IFMarker=No OFMarker=No InitiatorAlias=host",
			common + "HeaderDigest=None InitialR2T=No ImmediateData=Yes FirstBurstLength=131072 MaxBurstLength=4194304 DefaultTime2Wait=2 IFMarker=No OFMarker=No"},
		"iPXE": {
			common + "HeaderDigest=None InitialR2T=Yes ImmediateData=No FirstBurstLength=65536 MaxBurstLength=262144 MaxRecvDataSegmentLength=8192 DefaultTime2Wait=0",
			common + "HeaderDigest=None InitialR2T=Yes ImmediateData=No FirstBurstLength=65536 MaxBurstLength=262144 DefaultTime2Wait=0"},
		"no keys are volunteered":   {"", ""},
		"first supported digest":    {"HeaderDigest=None,CRC32C DataDigest=MD5,CRC32C,None", "HeaderDigest=None DataDigest=CRC32C"},
		"first burst within burst":  {"FirstBurstLength=65536 MaxBurstLength=0x1000", "FirstBurstLength=4096 MaxBurstLength=4096"},
		"more than the target does": {"MaxConnections=8 ErrorRecoveryLevel=2 DataPDUInOrder=No IFMarker=Yes X-com.example.key=1", "MaxConnections=1 ErrorRecoveryLevel=0 DataPDUInOrder=Yes IFMarker=No X-com.example.key=NotUnderstood"},
	} {
		_, answer := f.connect().login(0x87, append(strings.Fields(c[0]), identity...)...)
		want := map[string]string{"TargetPortalGroupTag": "1", keySegment: "262144"}
		for _, field := range strings.Fields(c[1]) {
			key, value, _ := strings.Cut(field, "=")
			want[key] = value
		}
		if !maps.Equal(answer, want) {
			t.Errorf("%s: got %v, want %v", name, answer, want)
		}
	}
}

func TestBadLoginsAreRefused(t *testing.T) {
	f := start(t)
	with := func(keys ...string) []string { return append(keys, identity...) }
	for name, c := range map[string]struct {
		keys   []string
		change func(*header)
		want   int
	}{
		"no initiator":        {keys: identity[1:], want: statusMissingKey},
		"no target":           {keys: identity[:1], want: statusMissingKey},
		"unknown target":      {keys: []string{identity[0], "TargetName=iqn.2026-12.test:other"}, want: statusNotFound},
		"control characters":  {keys: []string{"InitiatorName=a\nb", identity[1]}, want: statusInitiatorError},
		"session type":        {keys: with("SessionType=Other"), want: statusSessionType},
		"no digest in common": {keys: with("HeaderDigest=MD5"), want: statusInitiatorError},
		"segment of zero":     {keys: with(keySegment + "=0"), want: statusInitiatorError},
		"burst not a number":  {keys: with("MaxBurstLength=lots"), want: statusInitiatorError},
		"two values":          {keys: with("InitialR2T=Yes", "InitialR2T=No"), want: statusInitiatorError},
		"not a pair":          {keys: with("word"), want: statusInitiatorError},
		"version":             {with(), func(h *header) { h[3] = 1 }, statusVersion},
		"backward stage":      {with(), func(h *header) { h[1] = 0x84 }, statusInitiatorError},
		"unknown session":     {with(), func(h *header) { h[15] = 7 }, statusNoSession},
	} {
		p := f.connect()
		h := p.loginHeader(0x87)
		if c.change != nil {
			c.change(&h)
		}
		p.send(h, joinKeys(c.keys...))
		h, _ = p.expect(opLoginDone)
		equal(t, name, status(&h), c.want)
		p.expectClosed()
	}
}

func TestLoginTextMaySpanPDUs(t *testing.T) {
	p := start(t).connect()
	text := joinKeys(identity...)
	p.send(p.loginHeader(0x44), text[:9])
	h, data := p.expect(opLoginDone)
	equal(t, "flags and text of the first answer", [2]int{int(h[1]), len(data)}, [2]int{0x04, 0})
	p.send(p.loginHeader(0x87), text[9:])
	p.expect(opLoginDone)
	p.ping()
}

func TestEndlessLoginIsRefused(t *testing.T) {
	p := start(t).connect()
	for range maxLoginPDUs {
		h, _ := p.login(0x04, identity...)
		equal(t, "status", status(&h), 0)
	}
	h, _ := p.login(0x04)
	equal(t, "status", status(&h), statusInitiatorError)
}

func TestCHAP(t *testing.T) {
	f := start(t, withCHAP)
	user, target := (*initiator.Credentials)(&userSecret), (*initiator.Credentials)(&targetSecret)
	for _, sha := range []bool{false, true} {
		f.dial(initiator.Options{CHAP: user, SHA256: sha})
		f.dial(initiator.Options{CHAP: user, MutualCHAP: target, SHA256: sha})
		for _, wrong := range []initiator.Credentials{{User: "user", Secret: "a wrong secret"}, {User: "other", Secret: user.Secret}, *target} {
			_, err := f.tryDial(initiator.Options{CHAP: &wrong, SHA256: sha})
			equal(t, "status", loginStatus(err), statusAuthentication)
		}
	}
	for _, entry := range f.logs.All() {
		if strings.Contains(fmt.Sprint(entry.ContextMap()), "'s secret") {
			t.Errorf("a secret was logged: %v", entry)
		}
	}
	for _, mutual := range []*Credentials{nil, &userSecret} {
		f := start(t, func(s *setup) { s.target.CHAP, s.target.MutualCHAP = &userSecret, mutual })
		_, err := f.tryDial(initiator.Options{CHAP: user, MutualCHAP: user})
		equal(t, "status of mutual CHAP without a secret of its own", loginStatus(err), statusAuthentication)
	}
}

func TestMutualCHAPWithTransitInEveryRound(t *testing.T) {
	f := start(t, withCHAP)
	seen := map[string]bool{}
	for _, reflect := range []bool{false, true} {
		p := f.connect()
		h, _ := p.login(0x81, append([]string{"AuthMethod=CHAP,None"}, identity...)...)
		equal(t, "flags", h[1], 0)
		h, answer := p.login(0x81, "CHAP_A=5")
		equal(t, "flags", h[1], 0)
		equal(t, "a repeated challenge", seen[answer["CHAP_C"]], false)
		seen[answer["CHAP_C"]] = true

		id, err := strconv.Atoi(answer["CHAP_I"])
		check(t, err)
		challenge, err := parseBinary(answer["CHAP_C"])
		check(t, err)
		response := md5.Sum(slices.Concat([]byte{byte(id)}, []byte(userSecret.Secret), challenge))
		ours := "0x102"
		if reflect {
			ours = answer["CHAP_C"]
		}
		h, answer = p.login(0x81, "CHAP_N=user", "CHAP_R=0b"+base64.StdEncoding.EncodeToString(response[:]), "CHAP_I=9", "CHAP_C="+ours)
		if reflect {
			equal(t, "status", status(&h), statusAuthentication)
			continue
		}
		equal(t, "flags", h[1], 0x81)
		equal(t, "CHAP_N", answer["CHAP_N"], "target")
		equal(t, "CHAP_R", answer["CHAP_R"], fmt.Sprintf("0x%x", md5.Sum([]byte("\x09"+targetSecret.Secret+"\x01\x02"))))
	}
}

func TestAdmits(t *testing.T) {
	for _, c := range []struct {
		allow, name, addr string
		chap, want        bool
	}{
		{"", "iqn.a", "127.0.0.1", false, true},
		{"", "iqn.a", "::ffff:127.0.0.1", false, true},
		{"", "iqn.a", "::1", false, true},
		{"", "iqn.a", "10.0.0.1", false, false},
		{"", "iqn.a", "10.0.0.1", true, true},
		{"iqn.a", "IQN.A", "10.0.0.1", false, true},
		{"iqn.a", "iqn.ab", "127.0.0.1", true, false},
		{"iqn.*:vm*x", "iqn.b:vm/1x", "10.0.0.1", false, true},
		{"ab*ba", "aba", "10.0.0.1", false, false},
		{"10.0.0.0/24 fe80::1", "iqn.a", "fe80::1%eth0", false, true},
		{"10.0.0.0/24", "10.0.0.0/24", "10.0.1.1", false, false},
		{"iqn.a 10.0.0.0/24", "iqn.a", "::ffff:10.0.0.9", false, true},
		{"iqn.a 10.0.0.0/24", "iqn.b", "10.0.0.9", false, false},
		{"iqn.a 10.0.0.0/24", "iqn.a", "10.0.1.9", false, false},
	} {
		target := Target{Allow: strings.Fields(c.allow)}
		if c.chap {
			target.CHAP = &userSecret
		}
		equal(t, fmt.Sprint(c), target.Admits(c.name, netip.MustParseAddr(c.addr)), c.want)
	}
}

type changingDirectory struct {
	Directory
	lookup  func(Target) (Target, error)
	portals []Portal
}

func (d changingDirectory) Portals() []Portal { return d.portals }

func (d changingDirectory) Lookup(name string) (Target, error) {
	t, err := d.Directory.Lookup(name)
	if err != nil || d.lookup == nil {
		return t, err
	}
	return d.lookup(t)
}

func TestEachLoginAsksTheDirectory(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Target) error
		want   uint16
	}{
		"starting up": {func(*Target) error { return errors.New("not ready") }, statusUnavailable},
		"deleted":     {func(*Target) error { return ErrNoTarget }, statusNotFound},
		"not allowed": {func(t *Target) error { t.Allow = []string{"10.0.0.1"}; return nil }, statusAuthorization},
		"new secret":  {func(t *Target) error { t.CHAP = &userSecret; return nil }, statusUnavailable},
	} {
		// The change comes in the middle of the login.
		var lookups atomic.Int32
		f := start(t, func(s *setup) {
			s.wrap = func(d Directory) Directory {
				return changingDirectory{Directory: d, lookup: func(t Target) (_ Target, err error) {
					if lookups.Add(1) > 1 {
						err = c.change(&t)
					}
					return t, err
				}}
			}
		})
		_, err := f.tryDial(initiator.Options{})
		equal(t, name, loginStatus(err), c.want)
		equal(t, "sessions", len(f.Sessions()), 0)
	}
}

func TestDiscoveryListsThousandsOfTargetsWithDigests(t *testing.T) {
	f := start(t, func(s *setup) {
		for i := range 4000 {
			s.others = append(s.others, Target{Name: fmt.Sprintf("iqn.2026-12.test:%d", i), Allow: []string{fmt.Sprintf("iqn.*:%d", i%2)}})
		}
		s.wrap = func(d Directory) Directory {
			return changingDirectory{Directory: d, portals: []Portal{{"0.0.0.0:0", 7}, {"192.0.2.1:3260", 8}}}
		}
	})
	o := initiator.Options{Initiator: "iqn.test:1", MaxReceive: 513, HeaderDigest: true, DataDigest: true}
	targets, err := initiator.Discover(t.Context(), f.addr, o)
	check(t, err)
	equal(t, "targets", len(targets), 2001)
	for i, target := range targets[1:] {
		equal(t, "target", fmt.Sprint(target), fmt.Sprintf("{iqn.2026-12.test:%d [%s,7 192.0.2.1:3260,8]}", 2*i+1, f.addr))
	}

	s := f.dial(o)
	equal(t, "port of the nexus", f.Sessions()[0].Nexus.Port, 7)
	for which, want := range map[string]int{"": 1, testTarget: 1, "All": 1, "iqn.2026-12.test:1": 0} {
		targets, err := s.SendTargets(t.Context(), which)
		check(t, err)
		equal(t, "targets that a normal session gets for "+which, len(targets), want)
	}
}

// libiscsi cannot follow a reply into a second PDU.
func TestDiscoveryFillsThePDUThatTheInitiatorAccepts(t *testing.T) {
	p := start(t, func(s *setup) {
		for i := range 2000 {
			s.others = append(s.others, Target{Name: fmt.Sprint("iqn.2026-12.test:", i)})
		}
	}).connect()
	p.login(0x87, identity[0], "SessionType=Discovery", keySegment+"=262144")
	p.send(p.request(opText, flagFinal), joinKeys("SendTargets=All"))
	h, text := p.expect(opTextDone)
	equal(t, "final", h.has(flagFinal), true)
	equal(t, "targets", bytes.Count(text, []byte("TargetName=")), 2001)
}

func TestPortalsAreUsable(t *testing.T) {
	for _, c := range [][3]string{
		{"", "10.0.0.1:3261", "10.0.0.1:3261,2"},
		{"[::]:3260", "[::ffff:10.0.0.1]:3261", "10.0.0.1:3260,2"},
		{":3260", "[fe80::1%eth0]:3260", "[fe80::1]:3260,2"},
		{"[fe80::2%eth0]:1", "10.0.0.1:3260", "[fe80::2]:1,2"},
		{"2001:db8::1", "10.0.0.1:3260", "[2001:db8::1]:3260,2"},
		{"node.example:3260", "10.0.0.1:1", "node.example:3260,2"},
	} {
		equal(t, c[0], Portal{c[0], 2}.format(netip.MustParseAddrPort(c[1])), c[2])
	}
}

func TestIPv6(t *testing.T) {
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("SKIPPED: this machine has no IPv6 loopback")
	}
	l.Close()
	f := start(t, func(s *setup) { s.listen = "[::1]:0" })
	targets, err := initiator.Discover(t.Context(), f.addr, initiator.Options{})
	check(t, err)
	equal(t, "portal", targets[0].Portals[0], f.addr+",1")
	f.dial(initiator.Options{})
}

func TestDiscoverySessionTakesNoCommands(t *testing.T) {
	p := start(t).connect()
	p.login(0x87, identity[0], "SessionType=Discovery")
	p.send(p.command(flagFinal|flagRead, 0, 512), nil)
	p.expectClosed()
}

func TestTextRequestMaySpanPDUsAndLowerTheSegment(t *testing.T) {
	p := start(t).raw()
	text := joinKeys(keySegment+"=512", "MaxBurstLength=512", "X-key=1")
	h := p.request(opText, flagContinue)
	p.send(h, text[:5])
	answer, _ := p.expect(opTextDone)
	h[1] = flagFinal
	h.put(atTransferTag, answer.get(atTransferTag))
	h.put(atCmdSN, p.cmdSN)
	p.cmdSN++
	p.send(h, text[5:])
	_, data := p.expect(opTextDone)
	equal(t, "answer", string(data), "MaxBurstLength=Reject\x00X-key=NotUnderstood\x00")
	p.send(p.command(flagFinal|flagRead, 0, 1024), nil)
	_, data = p.expect(opDataIn)
	equal(t, "first segment", bytes.Equal(data, diskImage[:512]), true)
}

func TestLibiscsiLogsInWithMutualCHAP(t *testing.T) {
	testenv.Need(t, "iscsi-inq")
	f := start(t, func(s *setup) {
		s.target.CHAP, s.target.MutualCHAP = &Credentials{"user", "usersecret12"}, &Credentials{"target", "targetsecret12"}
	})
	runTool(t, "iscsi-inq", "iscsi://user%usersecret12@"+f.addr+"/"+testTarget+"/0?target_user=target&target_password=targetsecret12")
	equal(t, "logins", f.Stats().Logins, 1)
}
