// Package lab tests cardd on the Linux NFS server and on LIO LUNs, in emulated
// guests. It runs only with -storage, which `make lab` gives.
package lab

import (
	_ "embed"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

var (
	storageFlag = flag.String("storage", "", "which of nfs3, nfs4 and lun to test, with commas between them")

	//go:embed lab.sh
	functions string

	// portals are the server's addresses for the LUN with two paths.
	portals = []netip.Addr{netip.MustParseAddr("10.0.0.10"), netip.MustParseAddr("10.0.0.20")}
)

const (
	volumeSize = 64 << 20
	// These are the server's disks behind the LUNs of those names.
	smallDisk, wideDisk = 3, 4
	hostsFile           = "127.0.0.1 localhost\n10.0.0.10 storage\n10.0.0.11 a\n10.0.0.12 b\n10.0.0.13 c\n10.0.0.14 d\n"
)

func TestLab(t *testing.T) {
	if *storageFlag == "" {
		t.Skip("`make lab` runs this")
	}
	l := newLab(t)
	for _, scenario := range []struct {
		name string
		run  func(*testing.T, *lab)
	}{
		{"Doctor", doctorKnowsTheStorage},
		{"Trim", trimKeepsFilesThin},
		{"Kill", ownerIsKilled},
		{"PowerCut", ownerLosesPower},
		{"Blackout", everyMachineLosesPower},
		{"Merge", mergerLosesPower},
		{"PathCut", ownerLosesItsPath},
		{"CutOff", ownerIsCutOff},
		{"ExpiredLock", lockExpiresBehindACut},
		{"LostFence", ownerLosesItsFence},
		{"SecondCluster", secondClusterIsRefused},
		{"ServerRestart", serverRestarts},
		{"Grace", nodesStartInTheGracePeriod},
		{"PoolCutOff", poolWriterIsCutOff},
		{"PoolPathCut", poolWriterLosesItsPath},
		{"PoolUnfenced", lateWritesLandWithoutReservations},
		{"PoolThin", poolFollowsItsLUN},
		{"Multipath", multipathWithADeadPath},
		{"PoolWriters", oneOfManyWritersLosesPower},
		{"Systemd", systemdBootsAndShutsDown},
		{"Capabilities", unitReservesALUN},
		{"PoolManual", unitServesAPool},
		{"Libvirt", libvirtFollowsTheManual},
	} {
		t.Run(scenario.name, func(t *testing.T) { scenario.run(t, l) })
	}
}

// lab is a storage server and three hosts. They stay up from one scenario to the next.
type lab struct {
	t       *testing.T
	network *guest.Network
	logs    string
	server  *machine
	hosts   []*machine
	// slots hold the addresses on this machine of each cluster that may run.
	slots [maxClusters]*rig.Cluster
}

func newLab(t *testing.T) *lab {
	for name := range strings.SplitSeq(*storageFlag, ",") {
		if !slices.ContainsFunc(storages, func(s storage) bool { return s.name == name }) {
			t.Fatalf("there is no storage %q; choose from nfs3, nfs4 and lun", name)
		}
	}
	l := &lab{t: t, network: guest.NewNetwork(t), logs: t.ArtifactDir()}
	l.server = l.newMachine("storage", 10, "storage_up")
	l.server.options.Disks = []string{newDisk(t), emptyFile(t, volumeSize), emptyFile(t, volumeSize), emptyFile(t, 64<<20), emptyFile(t, 1<<30)}
	for i := range l.slots {
		l.slots[i] = rig.New(t, 3)
	}
	for i, name := range []string{"a", "b", "c"} {
		m := l.newMachine(name, byte(11+i), "host_up")
		m.options.Disks = []string{newDisk(t)}
		m.options.ExtraFiles["/usr/bin/cardd"] = readFile(t, rig.Binary(t))
		for slot, c := range l.slots {
			m.options.Host.Forwards[c.Nodes[i].Portal], m.options.Host.Forwards[c.Nodes[i].Admin] = iscsiPort+slot, adminPort+slot
		}
		l.hosts = append(l.hosts, m)
	}
	return l
}

// machine is a guest that can be switched off and on.
type machine struct {
	name     string
	options  guest.Options
	setUp    string
	vm       *guest.VM
	misboots int
}

func (l *lab) newMachine(name string, number byte, setUp string) *machine {
	return &machine{name: name, setUp: setUp, options: guest.Options{
		Host: guest.Host{Network: l.network, Name: name, Address: netip.AddrFrom4([4]byte{10, 0, 0, number}), Forwards: map[string]int{}},
		Log:  filepath.Join(l.logs, name+".log"),
		ExtraFiles: map[string]string{
			"/etc/lab.sh":                    functions,
			"/etc/hosts":                     hostsFile,
			"/etc/passwd":                    "root:x:0:0::/:/bin/sh\n_rpc:x:100:100::/:/bin/false\n",
			"/etc/iscsi/initiatorname.iscsi": "InitiatorName=iqn.2026-01.test.lab:" + name + "\n",
		},
	}}
}

func (m *machine) address() netip.Addr { return m.options.Host.Address }

func (m *machine) try(format string, args ...any) (string, error) {
	script := fmt.Sprintf(format, args...)
	output, err := m.vm.Try(". /etc/lab.sh; " + script)
	if err != nil {
		err = fmt.Errorf("on %s: %s\n%w:\n%s", m.name, script, err, output)
	}
	return output, err
}

func (m *machine) run(t *testing.T, format string, args ...any) string {
	t.Helper()
	output, err := m.try(format, args...)
	rig.Must(t, err)
	return output
}

// refuses runs a script that must fail, and say why.
func (m *machine) refuses(t *testing.T, why, format string, args ...any) {
	t.Helper()
	if output, err := m.try(format, args...); err == nil || !strings.Contains(output, why) {
		t.Fatalf("%s: want a failure that says %q, got %v:\n%s", fmt.Sprintf(format, args...), why, err, output)
	}
}

func (m *machine) powerOff() {
	if m.vm != nil {
		m.vm.Stop()
		m.vm = nil
	}
}

// boot starts those of the machines that are off, all at once.
func (l *lab) boot(t *testing.T, machines ...*machine) {
	t.Helper()
	machines = slices.DeleteFunc(slices.Clone(machines), func(m *machine) bool { return m.vm != nil })
	for _, m := range machines {
		m.vm = guest.Launch(l.t, m.options)
	}
	for _, m := range machines {
		if output, err := m.vm.Await(); err != nil {
			t.Fatalf("boot %s: %v\n%s", m.name, err, output)
		}
		if m.keepsTime(t) {
			m.run(t, "%s", m.setUp)
			continue
		}
		if m.misboots++; m.misboots > 3 {
			t.Fatalf("the clock of %s is wrong after every boot; give the lab more of the CPU", m.name)
		}
		t.Logf("%s boots again, since its clock is wrong", m.name)
		m.powerOff()
		l.boot(t, m)
	}
}

// keepsTime is false for a guest that was starved while it measured its clock's rate.
func (m *machine) keepsTime(t *testing.T) bool {
	const slack = 5
	before := time.Now().Unix()
	now, err := strconv.ParseInt(m.run(t, "date +%%s"), 10, 64)
	rig.Must(t, err)
	return before-slack <= now && now <= time.Now().Unix()+slack
}

// begin gives a scenario a healthy server and the hosts that it names.
func (l *lab) begin(t *testing.T, hosts ...*machine) {
	t.Helper()
	all := append([]*machine{l.server}, hosts...)
	t.Cleanup(func() {
		l.network.Restore()
		if !t.Failed() {
			return
		}
		for _, m := range slices.DeleteFunc(all, func(m *machine) bool { return m.vm == nil }) {
			log, _ := os.ReadFile(m.options.Log)
			t.Logf("--- end of %s ---\n%s", m.options.Log, log[max(0, len(log)-4000):])
			if _, err := m.try("true"); err != nil {
				m.powerOff()
			}
		}
	})
	l.boot(t, all...)
	l.server.run(t, "end_grace")
}

func emptyFile(t *testing.T, size int64) string {
	path := filepath.Join(t.TempDir(), "disk")
	rig.Must(t, os.WriteFile(path, nil, 0o600))
	rig.Must(t, os.Truncate(path, size))
	return path
}

func newDisk(t *testing.T) string {
	path := emptyFile(t, 2<<30)
	rig.Run(t, guest.Sbin("mke2fs"), "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-N", "4096", path)
	return path
}

func readFile(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	rig.Must(t, err)
	return string(data)
}

// await outlasts the grace period of NFS and the longest pause between TCP's retries.
func await(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting: %v", err)
		}
	}
}
