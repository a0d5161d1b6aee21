package claim

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"pgregory.net/rapid"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

type params = map[string]string

func TestParameters(t *testing.T) {
	c := NewClass(conf.Settings{}, 10*gib+1)
	err := c.Apply(params{
		"Type": "IO2", "iopsPerGB": "5", "allowAutoIOPSPerGBIncrease": "true", "throughput": "125", "blockExpress": "false",
		"schedules": "every=1h,keep=24; cron=0 2,14 * * *,keep=3", "allow": "10.0.0.0/24, ::1", "sector_size": "4096", "inodeSize": "512",
		"tagSpecification_7": "path={{ .PVCNamespace }}/{{.PVCName}}", "tagSpecification_8": "empty=", "tagSpecification_9": "Cost Center=4,2",
		claimName: "db", claimNamespace: "shop", volumeName: "pvc-1",
	}, false)
	got := fmt.Sprint(c.IOPS, c.Bandwidth, len(c.Schedules), c.Allow, c.SectorSize, c.Format, c.Labels)
	if want := "100 125MiB 2 [10.0.0.0/24 ::1] 4096 map[inodesize:512] map[Cost_Center:4;2 csi.cardd.io/claim:db csi.cardd.io/namespace:shop csi.cardd.io/type:io2 path:shop/db]"; err != nil || got != want {
		t.Errorf("got %s and %v", got, err)
	}
}

func TestAnErrorNamesItsParameter(t *testing.T) {
	for key, value := range (params{
		"encrypted": "true", "kmsKeyId": "arn", "blockExpress": "yes", "outpostArn": "arn", "chap": "me", "Nonsense": "", "type": "gp9",
		"iops": "-1", "throughput": "125MiB", "iopsPerGB": "99999999999", "bandwidth": "12", "write": "sideways", "sector_size": "1024",
		"allow": "iqn.*", "labels": RequestLabel + "=x", "tagSpecification_1": "a={{ .PVCName | toUpper }}", "schedules": "often", "fsType": "ntfs", "blockSize": "-O x",
	}) {
		if err := NewClass(conf.Settings{}, gib).Apply(params{key: value}, false); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), key) {
			t.Errorf("%s: %s gives %v", key, value, err)
		}
	}
	for _, given := range []params{{"iops": "1", "IOPS": "2"}, {"iops": "1", "iopsPerGB": "2"}, {"throughput": "1", "bandwidth": "1MiB"}, {"sector_size": "512"}, {"fsType": "xfs"}} {
		if NewClass(conf.Settings{}, gib).Apply(given, true) == nil {
			t.Errorf("a volume in use takes %v", given)
		}
	}
	if _, _, err := (Format{"bytesperinode": "8192"}).Arguments("xfs"); err == nil {
		t.Error("XFS takes an option of ext4")
	}
}

func TestTheManualHasEveryParameter(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/kubernetes.md")
	check := func(name string) {
		if !strings.Contains(strings.ToLower(string(manual)), "`"+name+"`") {
			t.Errorf("%s is missing (%v)", name, err)
		}
	}
	for name := range parameters {
		check(name)
	}
	for name := range formatOptions {
		check(name)
	}
}

func TestASizeFitsItsRangeAndTheData(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := &csi.CapacityRange{RequiredBytes: rapid.Int64().Draw(t, "required"), LimitBytes: rapid.Int64().Draw(t, "limit")}
		least := rapid.Int64Range(0, MaxSize/512).Draw(t, "least") * 512
		size, err := Size(r, least)
		if err == nil && (!Fits(size, r) || size < max(least, 1) || size > MaxSize || size != least && size%4096 != 0) {
			t.Fatalf("got %d", size)
		}
		if roomy := r.RequiredBytes >= 0 && r.RequiredBytes <= MaxSize && r.LimitBytes == 0; roomy && err != nil {
			t.Fatal(err)
		}
	})
}

// Publishing and unpublishing are cut off between any two of their requests, and some hosts have one initiator name.
func TestAVolumeAdmitsOnlyTheHostsThatItIsPublishedTo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := api.Volume{Name: "db", ID: strings.Repeat("a", 32), Settings: conf.Settings{Allow: []string{"10.0.0.0/8", Nobody}, CHAP: &conf.CHAP{User: NewUser}}}
		granted, firsts, wanted := map[Host]Ticket{}, map[Ticket]bool{}, map[string]bool{}
		for step := range 60 {
			n, whole := rapid.IntRange(0, 14).Draw(t, "host"), rapid.Bool().Draw(t, "whole")
			host := Host{fmt.Sprint(n), fmt.Sprint("iqn.", n%12)}
			if rapid.Bool().Draw(t, "unpublish") {
				delete(granted, host)
				for _, host := range ToFence(v, host) {
					if wanted[host.Initiator] = false; !slices.Contains(v.Evicted, host.Initiator) {
						v.Evicted = append(v.Evicted, host.Initiator)
					}
					if whole {
						v.Allow = Without(v, host)
					}
				}
			} else if p, err := Publish(v, host, Ticket{VolumeID: v.ID, Use: Use{Shared: rapid.Bool().Draw(t, "shared")}, KeyID: "00000000", Nonce: fmt.Sprint(step)}); err == nil {
				wanted[host.Initiator] = true
				v.Evicted = slices.DeleteFunc(v.Evicted, func(initiator string) bool { return slices.Contains(p.Admit, initiator) })
				if whole {
					if granted[host] = p.Ticket; p.Allow != nil {
						v.Allow, v.CHAP = p.Allow, &conf.CHAP{User: p.Ticket.String()}
					}
				}
			}
			ticket, hosts := Published(v)
			for host, had := range granted {
				if had != ticket || !slices.Contains(v.Allow, host.Initiator) || slices.Contains(v.Evicted, host.Initiator) || len(granted) > 1 && !had.Shared {
					t.Fatalf("%v were granted, and the volume is %+v", granted, v)
				}
			}
			for _, host := range hosts {
				if !wanted[host.Initiator] && !slices.Contains(v.Evicted, host.Initiator) {
					t.Fatalf("%v was fenced, and can log in again: %+v", host, v)
				}
			}
			if ticket.First {
				firsts[ticket] = true
			}
			if len(firsts) > 1 || v.Allow[0] != "10.0.0.0/8" || len(v.Allow) < 2 {
				t.Fatalf("the first tickets are %v, and the volume is %+v", firsts, v)
			}
		}
	})
}

func FuzzHosts(f *testing.F) {
	f.Add("worker-1.example.org", "iqn.1993-08.org.debian:01:5A")
	f.Add("Not a name", "")
	f.Add(strings.Repeat("n", 253), "eui.02004567a425678d")
	f.Add("a", "iqn.*")
	f.Fuzz(func(t *testing.T, name, initiator string) {
		host, err := NewHost(name, initiator)
		if again, _ := ParseHost(host.ID()); err == nil && (again != host || (conf.Settings{Allow: Allowing(nil, host)}).Validate() != nil || strings.Contains(host.ID(), "*")) {
			t.Errorf("%+v comes back as %+v", host, again)
		}
		if err != nil && initiator == "" {
			t.Error(err)
		}
	})
}

func FuzzNames(f *testing.F) {
	for _, name := range []string{"pvc-1", "A b", "x.backup", "groupsnapshot-1", strings.Repeat("n", 60), "digest:1"} {
		f.Add(name, false)
		f.Add(name, true)
	}
	f.Fuzz(func(t *testing.T, name string, group bool) {
		plain, backedUp := SnapshotNames(name, group)
		for i, name := range []string{plain, backedUp} {
			if s, ok := ParseSnapshot(VolumeName(name) + "@" + name); !ok || s.BackedUp() != (i == 1) || (s.Group() != "") != group {
				t.Errorf("got %v", s)
			}
		}
	})
}

func FuzzContexts(f *testing.F) {
	f.Add("csi1/0123456789abcdef0123456789abcdef/shared-read-only/first/01234567/NONCE", "10.0.0.1:3260,[::1]:3260")
	f.Add("iopsPerGB", "2147483647")
	f.Add("ext4BigAlloc", "true")
	f.Fuzz(func(t *testing.T, key, value string) {
		if pass, err := PassIn(params{"ticket": key, "portals": value}); err == nil && (pass.Context()["ticket"] != key || pass.Context()["portals"] != value) {
			t.Errorf("got %v", pass)
		}
		c := NewClass(conf.Settings{}, MaxSize)
		if c.Apply(params{key: value}, false) == nil {
			if again, err := FormatIn(c.Format); c.Validate() != nil || err != nil || fmt.Sprint(again) != fmt.Sprint(c.Format) {
				t.Errorf("got %+v", c)
			}
		}
	})
}
