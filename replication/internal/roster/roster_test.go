package roster

import (
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/link"
)

var must = banktest.Must

// pair is two nodes' rosters over one catalog, in virtual time.
type pair struct {
	t      *testing.T
	a, b   *Roster
	secret string
}

func withPair(t *testing.T, test func(t *testing.T, p *pair)) {
	synctest.Test(t, func(t *testing.T) {
		store, nodes := &banktest.Store{}, func() link.Nodes { return nil }
		p := &pair{t: t, a: New("a", store, nodes, zap.NewNop()), b: New("b", store, nodes, zap.NewNop())}
		p.secret = p.issue("office", time.Hour)
		p.pass(redialTime + time.Second)
		test(t, p)
	})
}

func (p *pair) issue(name string, lifetime time.Duration) string {
	_, secret, err := p.a.issuer.Issue(p.t.Context(), name, time.Now().Add(lifetime), nil)
	must(p.t, err)
	return secret
}

func (p *pair) lender() *banktest.Lender { return banktest.NewLender(p.t, p.secret, "v", 1<<20) }

func (p *pair) dial(l *banktest.Lender, r *Roster) error {
	return l.Join(func(conn net.Conn) { r.Serve(p.t.Context(), conn) })
}

func (p *pair) join(l *banktest.Lender) *banktest.Lender {
	p.t.Helper()
	must(p.t, p.dial(l, p.a))
	must(p.t, p.dial(l, p.b))
	p.pass(time.Second)
	return l
}

func (p *pair) leave(l *banktest.Lender) {
	l.Gone.Store(true)
	p.pass(time.Second)
}

func (p *pair) pass(d time.Duration) {
	for range d / link.Beat {
		banktest.Pass(link.Beat)
		for _, r := range []*Roster{p.a, p.b} {
			r.Enforce()
			must(p.t, r.Reconcile(p.t.Context()))
		}
	}
}

func (p *pair) expect(kept, broken, wrong int) Account {
	p.t.Helper()
	a := p.b.account("v")
	if a.Kept != kept || a.Broken != broken || a.Wrong != wrong {
		p.t.Fatalf("want %d kept, %d broken, %d wrong; got %+v", kept, broken, wrong, a)
	}
	return a
}

func TestTwoNodesEnterEachPromiseOnce(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		l := p.join(p.lender())
		newcomer := p.a.Find("v").Loss()
		p.pass(35 * time.Second)
		p.leave(l)
		if a := p.expect(1, 0, 0); a.ByteHours < 1<<20/100 || a.ByteHours > 1<<20/90 || newcomer < placement.ProvenLoss {
			t.Errorf("%+v, from a loss rate of %v", a, newcomer)
		}

		early := p.lender()
		early.Remaining = time.Hour
		p.leave(p.join(early))
		p.expect(1, 0, 0)

		p.join(p.lender()).Kill()
		p.pass(2 * redialTime)
		if a := p.expect(1, 1, 0); a.LossRate(time.Now()) <= newcomer || p.a.Members()[0].State != "failed" {
			t.Errorf("%+v, %+v", a, p.a.Members())
		}

		p.join(p.lender()).Paused.Store(true)
		p.pass(10 * time.Second)
		p.expect(1, 2, 0)
	})
}

func TestABrokenLinkIsNoBrokenPromise(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		p.secret = p.issue("", 2*time.Second)
		l := p.join(p.lender())
		p.pass(5 * time.Second)
		l.Kill()
		p.pass(time.Second)
		p.join(l) // though its token has expired
		p.pass(2 * redialTime)
		if a := p.expect(0, 0, 0); !a.isOpen() {
			t.Errorf("%+v", a)
		}
	})
}

func TestALiarLosesItsStandingEverywhere(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		l := p.join(p.lender())
		p.a.Find("v").Accuse()
		p.pass(time.Second)
		if _, hosts := p.b.Hosts(false); len(hosts) != 0 || p.b.Find("v").Readable() {
			t.Error("the other node still uses it")
		}
		p.leave(l)
		p.join(p.lender())
		if p.expect(0, 0, 1); p.a.Find("v").Loss() < 0.5 {
			t.Errorf("after a restart its loss rate is %v", p.a.Find("v").Loss())
		}
	})
}

func TestStandingFollowsTheTokensName(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		for range 6 {
			p.leave(p.join(p.lender()))
		}
		for _, name := range []string{"office", "elsewhere"} {
			p.secret = p.issue(name, time.Hour)
			l := p.join(p.lender())
			if loss := p.a.Find("v").Loss(); (loss < placement.ProvenLoss) != (name == "office") {
				t.Errorf("with a token named %s the loss rate is %v", name, loss)
			}
			p.leave(l)
		}
	})
}

func TestBadOffersAreRefused(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		p.join(p.lender())
		for want, spoil := range map[string]func(*link.Hello){
			"not valid":         func(h *link.Hello) { h.Proof[0] ^= 1 },
			"printable":         func(h *link.Hello) { h.Name = "\x1b[2J" },
			"malformed":         func(h *link.Hello) { h.Memory = 1 << 62 },
			"another volunteer": func(*link.Hello) {},
		} {
			l := p.lender()
			spoil(&l.Hello)
			if err := p.dial(l, p.a); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("want %q, got %v", want, err)
			}
		}
		if p.pass(time.Second); len(p.a.Accounts()) != 1 || !p.a.Find("v").Sound() {
			t.Errorf("%+v", p.a.Accounts())
		}
	})
}
