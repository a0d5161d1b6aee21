package libvirt

import (
	"encoding/xml"
	"strings"
	"testing"
	"unicode"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

func disk(t *testing.T, address string, settings conf.Settings) Disk {
	t.Helper()
	portal, err := ParsePortal(address)
	if err != nil {
		t.Fatal(err)
	}
	return Disk{Portal: portal, Device: "vdb", Volume: api.Volume{
		Name: "db", Target: api.TargetName("db"), ID: "0123456789abcdef0123456789abcdef", SectorSize: 512, Settings: settings,
	}}
}

func TestXML(t *testing.T) {
	d := disk(t, "[fd00::1]:3261", conf.Settings{CHAP: &conf.CHAP{User: "vm", Secret: "never printed"}})
	d.Volume.SectorSize, d.Volume.ReadOnly = 4096, true
	const want = `<disk type='network' device='disk'>
  <driver name='qemu' type='raw' cache='none' discard='unmap' error_policy='stop' rerror_policy='stop'/>
  <source protocol='iscsi' name='iqn.2026-12.local.cardd:db/0'>
    <host name='fd00::1' port='3261'/>
    <auth username='vm'>
      <secret type='iscsi' usage='iqn.2026-12.local.cardd:db'/>
    </auth>
  </source>
  <blockio logical_block_size='4096' physical_block_size='4096'/>
  <target dev='vdb' bus='virtio'/>
  <readonly/>
  <serial>0123456789abcdef0123</serial>
</disk>
`
	if got := d.XML(); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	plain := disk(t, ":3260", conf.Settings{}).XML()
	for _, element := range []string{"<auth", "<blockio", "<readonly"} {
		if strings.Contains(plain, element) {
			t.Errorf("a plain volume has %s:\n%s", element, plain)
		}
	}
}

func TestParsePortal(t *testing.T) {
	for address, want := range map[string]string{
		":3260": "127.0.0.1", "0.0.0.0:3260": "127.0.0.1", "[::]:3260": "127.0.0.1", "[::1]:3260": "::1", "san-1.example:3260": "san-1.example",
		"": "", "san": "", "san:": "", "san:0": "", "san:65536": "", "san:iscsi": "", "::1:3260": "", "a b:3260": "", "[fe80::1%eth0]:3260": "",
	} {
		if got, err := ParsePortal(address); got.host != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %v and %v, want the host %q", address, got, err, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	for _, c := range []struct {
		portal, allow string
		chap          *conf.CHAP
		want          string
	}{
		{portal: ":3260"},
		{portal: "localhost:3260"},
		{portal: "10.0.0.1:3260", want: "loopback logins only"},
		{portal: "10.0.0.1:3260", chap: &conf.CHAP{User: "vm"}},
		{portal: ":3260", chap: &conf.CHAP{User: "vm", MutualUser: "cardd"}, want: "no mutual CHAP"},
		{portal: "10.0.0.1:3260", allow: "10.0.0.0/24"},
		{portal: ":3260", allow: "10.0.0.0/24", want: "lacks 127.0.0.1"},
		{portal: "127.0.0.2:3260", allow: "10.0.0.0/24 127.0.0.1"},
		{portal: "[::1]:3260", allow: "127.0.0.0/8", want: "lacks ::1"},
		{portal: ":3260", allow: "iqn.1993-08.org.debian:*", want: "names no VM"},
		{portal: ":3260", allow: "iqn.*"},
		{portal: ":3260", allow: "iqn.a IQN.2008-11.org.linux-kvm:5f0c"},
	} {
		got := disk(t, c.portal, conf.Settings{Allow: strings.Fields(c.allow), CHAP: c.chap}).Warnings()
		if len(got) != min(len(c.want), 1) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func FuzzTextStaysText(f *testing.F) {
	f.Add("[::1]:3260", `o'hara"/><readonly/>&amp; %s`)
	f.Fuzz(func(t *testing.T, address, user string) {
		portal, err := ParsePortal(address)
		if err != nil {
			return
		}
		var parsed struct {
			Source struct {
				Host struct {
					Name string `xml:"name,attr"`
				} `xml:"host"`
				Auth struct {
					User string `xml:"username,attr"`
				} `xml:"auth"`
			} `xml:"source"`
		}
		text := disk(t, address, conf.Settings{CHAP: &conf.CHAP{User: user}}).XML()
		if err := xml.Unmarshal([]byte(text), &parsed); err != nil {
			t.Fatalf("%v:\n%s", err, text)
		}
		fitsXML := !strings.ContainsFunc(user, func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsGraphic(r) })
		if parsed.Source.Host.Name != portal.host || fitsXML && parsed.Source.Auth.User != user {
			t.Fatalf("read %+v from\n%s", parsed, text)
		}
	})
}
