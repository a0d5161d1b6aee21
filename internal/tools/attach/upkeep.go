package attach

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// dialPatience spares a login the two minutes that iscsid gives a host that is off.
	dialPatience = 2 * time.Second
	// A map is in use for a moment after each change, while udev looks at it.
	flushTries, flushPause = 20, 250 * time.Millisecond
)

// exitNoProgram is a shell's, as from a wrapper in a container.
const exitNoProgram = 127

// ErrNoIscsiadm is from a host that cannot have any records.
var ErrNoIscsiadm = errors.New("this host has no iscsiadm; install open-iscsi, and start iscsid")

// Reachable splits portals by whether they take a connection. Those on this host come first.
func Reachable(ctx context.Context, portals []string) (up, down []string) {
	answers, local := make([]bool, len(portals)), make([]bool, len(portals))
	var dials sync.WaitGroup
	for i, portal := range portals {
		dials.Go(func() {
			if c, err := (&net.Dialer{Timeout: dialPatience}).DialContext(ctx, "tcp", portal); err == nil {
				address := func(a net.Addr) netip.Addr { return a.(*net.TCPAddr).AddrPort().Addr() }
				answers[i], local[i] = true, address(c.LocalAddr()) == address(c.RemoteAddr())
				c.Close()
			}
		})
	}
	dials.Wait()
	var remote []string
	for i, portal := range portals {
		switch {
		case local[i]:
			up = append(up, portal)
		case answers[i]:
			remote = append(remote, portal)
		default:
			down = append(down, portal)
		}
	}
	return append(up, remote...), down
}

// Users gives the CHAP user of each record that iscsiadm has of a target.
func Users(ctx context.Context, target string) (users []string, _ error) {
	output, err := list(ctx, "-T", target, "-o", "show")
	for line := range strings.Lines(output) {
		if user, found := strings.CutPrefix(strings.TrimSpace(line), "node.session.auth.username = "); found {
			users = append(users, user)
		}
	}
	return users, err
}

// Records gives the portals that iscsiadm has recorded for each target.
func Records(ctx context.Context) (map[string][]string, error) {
	output, err := list(ctx)
	portals := map[string][]string{}
	for line := range strings.Lines(output) {
		place, target, _ := strings.Cut(strings.TrimSpace(line), " ")
		portal, _, _ := strings.Cut(place, ",")
		portals[target] = append(portals[target], portal)
	}
	return portals, err
}

func list(ctx context.Context, args ...string) (string, error) {
	output, err := exec.CommandContext(ctx, "iscsiadm", append([]string{"-m", "node"}, args...)...).Output()
	switch exit, exited := errors.AsType[*exec.ExitError](err); {
	case err == nil, exited && exit.ExitCode() == exitNothingFound:
		return string(output), nil
	case errors.Is(err, exec.ErrNotFound), exited && exit.ExitCode() == exitNoProgram:
		return "", ErrNoIscsiadm
	case exited:
		return "", fmt.Errorf("iscsiadm -m node: %w: %s", err, strings.TrimSpace(string(exit.Stderr)))
	}
	return "", err
}

// Initiator is the host's iSCSI name, if it has one.
func (h Host) Initiator() (name string) {
	for line := range strings.Lines(read(h.root, "etc/iscsi/initiatorname.iscsi")) {
		if value, found := strings.CutPrefix(strings.TrimSpace(line), "InitiatorName="); found {
			name = strings.TrimSpace(value)
		}
	}
	return name
}

// Targets gives the CHAP user of each target that has a session.
func (h Host) Targets() map[string]string {
	users := map[string]string{}
	for _, dir := range glob(h.root, "sys/class/iscsi_session/session*") {
		users[read(dir, "targetname")] = read(dir, "username")
	}
	return users
}

// Mend adds the paths that a working multipath device lacks. Their portals must have records.
func (h Host) Mend(ctx context.Context, p Plan) (err error) {
	d := h.Find(p.Target)
	h.bePatient(d) // multipathd undoes that whenever it loads the map
	if up, all := d.Up(); d.mapName == "" || up == 0 || all >= len(p.Portals) {
		return nil
	}
	portals, _ := Reachable(ctx, p.Portals)
	for _, portal := range portals {
		err = errors.Join(err, run(ctx, []step{iscsiadm(p.Target, "-p", portal, "--login")}, exitSessionExists))
	}
	d = h.await(ctx, p.Target, h.multipathWait, func(d Device) bool { return d.joined() || d.Is(p.ID) != nil })
	for _, s := range d.sessions {
		if stranger := s.is(p.ID); stranger != nil {
			err = errors.Join(err, stranger, s.logout(ctx))
		}
	}
	h.bePatient(d)
	return err
}

func (s session) logout(ctx context.Context) error {
	return run(ctx, []step{{args: []string{"iscsiadm", "-m", "session", "-r", strings.TrimPrefix(filepath.Base(s.dir), "session"), "--logout"}}}, exitNothingFound)
}

// Grow has Linux take a volume's new size. It logs out of the paths that are down, which
// would keep a multipath device at the old one; Mend brings them back.
func (h Host) Grow(ctx context.Context, target string, least int64) (Device, error) {
	d := h.Find(target)
	if up, _ := d.Up(); up == 0 {
		return d, errors.New("no path to the volume is up; look at `cardd status`")
	}
	var failure error
	largest := int64(0)
	d = h.await(ctx, target, h.deviceWait, func(d Device) bool {
		for _, s := range d.sessions {
			if s.up() && s.disk != "" {
				failure = os.WriteFile(filepath.Join(s.disk, "device/rescan"), []byte("1"), 0)
				largest = max(largest, sizeOf(s.disk))
			}
		}
		if d.mapName != "" && d.Size() < largest {
			for _, s := range d.sessions {
				if !s.up() {
					_ = s.logout(ctx) // or else the resize fails
				}
			}
			failure = run(ctx, []step{{args: []string{"multipathd", "resize", "map", d.mapName}}}, 0)
		}
		return d.Size() >= max(least, largest)
	})
	if h.bePatient(d); d.Size() < max(least, largest) {
		return d, errors.Join(fmt.Errorf("the device has %d of %d bytes; grow the volume first", d.Size(), max(least, largest)), failure)
	}
	return d, nil
}

// mapOf finds a volume's multipath device, which outlives its last path.
func (h Host) mapOf(id string) string {
	name, _ := h.pathsInMap(id)
	return name
}

func (h Host) pathsInMap(id string) (name string, paths int) {
	for _, dir := range glob(h.root, "sys/block/dm-*") {
		if read(dir, "dm/uuid") == "mpath-3"+naa(id) {
			return read(dir, "dm/name"), len(glob(dir, "slaves/*"))
		}
	}
	return "", 0
}

// Abandon fails the writes that wait for a path to the volume with that ID, so that a later login cannot send them.
func (h Host) Abandon(ctx context.Context, target, id string) error {
	if err := run(ctx, []step{iscsiadm(target, "--logout")}, exitNothingFound); err != nil {
		return err
	}
	// multipathd turns queueing on again whenever it loads a map that has a path left.
	name, paths := "", 0
	h.await(ctx, target, h.multipathWait, func(Device) bool {
		name, paths = h.pathsInMap(id)
		return paths == 0
	})
	switch {
	case name == "":
		return nil
	case paths > 0:
		return fmt.Errorf("the multipath device %s keeps paths that are gone; check that multipathd and udev run", name)
	}
	if err := run(ctx, []step{{args: []string{"multipathd", "disablequeueing", "map", name}}}, 0); h.mapOf(id) != "" {
		return err
	}
	return nil
}

// Forget is Detach that also leaves nothing in multipath of the volume with that ID.
func (h Host) Forget(ctx context.Context, target, id string) error {
	flush := func() (err error) {
		for try := 0; h.mapOf(id) != ""; try++ {
			if err = run(ctx, []step{{args: []string{"multipath", "-f", h.mapOf(id)}}}, 0); try == flushTries || err != nil && !wake.Pause(ctx, nil, flushPause) {
				return errors.Join(errors.New("the multipath device is in use"), err)
			}
		}
		return nil
	}
	if id != "" && HasMultipath(ctx) {
		works(ctx, "multipath", "-w", "3"+naa(id)) // or else multipathd may make the map anew
	}
	if err := flush(); err != nil {
		return err
	}
	for _, path := range h.Find(target).Paths {
		if err := release(path); err != nil && h.mapOf(id) == "" {
			return err
		}
	}
	// The records go last, since they tell a later try which volume this was.
	if err := errors.Join(run(ctx, []step{iscsiadm(target, "--logout")}, exitNothingFound), flush()); err != nil {
		return err
	}
	return run(ctx, []step{iscsiadm(target, "-o", "delete")}, exitNothingFound)
}
