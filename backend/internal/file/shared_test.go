package file

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
)

// attach opens a file that has the reservations of device, if that is not nil.
func attach(t *testing.T, device reservable) *File {
	path := filepath.Join(t.TempDir(), "disk.img")
	disktest.Must(t, Create(path, 4096, nil))
	f, err := Open(path, Options{Logger: zap.NewNop()})
	disktest.Must(t, err)
	t.Cleanup(func() { f.Close() })
	f.reservable = func() reservable { return device }
	return f
}

func enlisted(t *testing.T, device reservable, key uint64) *File {
	t.Helper()
	f := attach(t, device)
	if reserved, err := f.Enlist(key); !reserved || err != nil {
		t.Fatalf("Enlist gave %v, %v", reserved, err)
	}
	return f
}

func expectKeys(t *testing.T, f *File, want ...uint64) {
	t.Helper()
	if keys, err := f.Keys(); err != nil || !slices.Equal(keys, want) {
		t.Fatalf("the keys are %v, want %v: %v", keys, want, err)
	}
}

func expectError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func TestPreemptShutsOutOneWriterAlone(t *testing.T) {
	u := newUnit()
	hosts := []*host{{u}, {u}, {u}}
	a, b, c := enlisted(t, hosts[0], 1), enlisted(t, hosts[1], 2), enlisted(t, hosts[2], 8<<32)
	expectKeys(t, a, 1, 2, 8<<32)
	if b.Preempt(0) == nil || b.Preempt(2) == nil {
		t.Fatal("a writer preempted everyone, or itself")
	}
	disktest.Must(t, errors.Join(b.Preempt(1), c.Preempt(1), b.CheckEnlisted(), c.CheckEnlisted()))
	expectError(t, a.CheckEnlisted(), disk.ErrUnavailable)
	expectError(t, a.Preempt(2), disk.ErrUnavailable)
	expectError(t, a.Preempt(99), disk.ErrUnavailable)
	expectError(t, attach(t, hosts[0]).Preempt(2), disk.ErrUnavailable)
	disktest.Must(t, errors.Join(a.Close(), b.Close(), c.CheckEnlisted()))
	expectKeys(t, c, 8<<32)
	if hosts[0].mayWrite() || hosts[1].mayWrite() || !hosts[2].mayWrite() {
		t.Fatal("the wrong hosts may write")
	}
	c.KeepReservation()
	if disktest.Must(t, c.Close()); hosts[0].mayWrite() {
		t.Fatal("the reservation was not kept")
	}
}

func TestLostEnlistmentIsMendedOnlyByEnlist(t *testing.T) {
	for name, lose := range map[string]func(*unit, *File){
		"power loss":     func(u *unit, _ *File) { *u = *newUnit() },
		"release":        func(u *unit, _ *File) { u.reserved, u.kind = nil, unreserved },
		"refused writes": func(_ *unit, f *File) { _ = f.fail("write", unix.EBADE) },
	} {
		t.Run(name, func(t *testing.T) {
			u := newUnit()
			f := enlisted(t, &host{u}, 1)
			lose(u, f)
			expectError(t, f.CheckEnlisted(), disk.ErrUnavailable)
			if err := f.Preempt(7); (err == nil) != (u.kind == allRegistrants) {
				t.Fatalf("with a reservation of kind %d, Preempt gave %v", u.kind, err)
			}
			u.changeErr = unix.EPERM
			_, err := f.Enlist(2)
			expectError(t, err, disk.ErrUnavailable)
			expectError(t, f.CheckEnlisted(), disk.ErrUnavailable)
			u.changeErr = nil
			_, err = f.Enlist(2)
			disktest.Must(t, errors.Join(err, f.CheckEnlisted()))
			expectKeys(t, f, 2)
		})
	}
}

func TestRefusedWriterRegistersAfreshUnlessItIsTheLast(t *testing.T) {
	u := newUnit()
	var met []int
	f := enlisted(t, overtaken{&host{u}, func() { met = append(met, len(u.registered)) }}, 1)
	for key := range uint64(2) {
		_ = f.fail("write", unix.EBADE)
		_, err := f.Enlist(2 + key)
		disktest.Must(t, err)
		enlisted(t, &host{u}, 10+key)
	}
	if !slices.Equal(met, []int{0, 1, 1}) {
		t.Errorf("its registrations met %v others", met)
	}
}

// overtaken is a host whose registration comes just after something else.
type overtaken struct {
	*host
	by func()
}

func (o overtaken) register(key uint64) error {
	o.by()
	return o.host.register(key)
}

func TestPoolsAndSingleWritersRefuseEachOther(t *testing.T) {
	u := newUnit()
	var single *reservation
	late := attach(t, overtaken{&host{u}, func() { single, _ = reserve(&host{u}, 7<<32, 0) }})
	for _, f := range []*File{late, attach(t, overtaken{&host{u}, func() { t.Error("it registered without a look") }})} {
		_, err := f.Enlist(7<<32 | 1)
		expectError(t, err, disk.ErrFenced)
		expectKeys(t, f, 7<<32)
	}
	disktest.Must(t, single.release())
	f := enlisted(t, &host{u}, 7<<32|1)
	_, err := reserve(overtaken{&host{u}, func() { t.Error("it registered without a look") }}, 7<<32, 0)
	expectError(t, err, disk.ErrFenced)
	expectKeys(t, f, 7<<32|1)
}

func TestEnlistGoesWithoutOnlyForALastingReason(t *testing.T) {
	for _, c := range []struct {
		cause, want error
		warnings    int
	}{
		{cause: errNoReservations},
		{cause: unix.EPERM, warnings: 1},
		{cause: unix.EACCES, warnings: 1},
		{cause: errRefused, want: disk.ErrUnavailable},
		{cause: unix.EIO, want: disk.ErrUnavailable},
		{cause: errNoPath, want: disk.ErrUnavailable},
	} {
		for _, u := range []*unit{{readErr: c.cause}, {changeErr: c.cause}} {
			f := attach(t, &host{u})
			core, logs := observer.New(zap.WarnLevel)
			f.log = zap.New(core)
			if reserved, err := f.Enlist(1); reserved || !errors.Is(err, c.want) || logs.Len() != c.warnings || len(f.claims) > 0 {
				t.Errorf("%v gave %v, %v, %d warnings and %d claims", c.cause, reserved, err, logs.Len(), len(f.claims))
			}
		}
	}
}

func TestMultipathEnlistsEveryPath(t *testing.T) {
	u := newUnit()
	other := enlisted(t, &host{u}, 1)
	paths := cabling{"sda": nil, "sdb": {u}, "sdc": {u}}
	f := enlisted(t, paths.device(), 2)
	expectKeys(t, f, 1, 2)
	for key, path := range map[uint64]string{3: "sda", 4: "sdd"} {
		disktest.Must(t, f.CheckEnlisted())
		paths[path] = &host{u}
		expectError(t, f.CheckEnlisted(), disk.ErrUnavailable)
		_, err := f.Enlist(key)
		disktest.Must(t, err)
		expectKeys(t, f, 1, key)
	}
	delete(paths, "sdb")
	disktest.Must(t, errors.Join(f.Close(), other.CheckEnlisted()))
	expectKeys(t, other, 1)
}
