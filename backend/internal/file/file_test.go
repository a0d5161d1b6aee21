package file

import (
	"errors"
	"path/filepath"
	"testing"
	"unsafe"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestFailedFlushIsNeverForgotten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	disktest.Must(t, Create(path, 4096, nil))
	f, err := Open(path, Options{Logger: zap.NewNop()})
	disktest.Must(t, err)
	defer f.Close()
	fdatasync = func(int) error { return unix.EIO }
	first := f.Flush()
	fdatasync = unix.Fdatasync
	for _, err := range []error{first, f.Flush(), f.Check()} {
		if !errors.Is(err, unix.EIO) {
			t.Errorf("got %v, want EIO", err)
		}
	}
}

func TestErrorsAreClassified(t *testing.T) {
	for errno, want := range map[unix.Errno]error{
		unix.ENOSPC: disk.ErrNoSpace, unix.EDQUOT: disk.ErrNoSpace, unix.EROFS: disk.ErrReadOnly,
		unix.ESTALE: disk.ErrUnavailable, unix.ENOLINK: disk.ErrUnavailable, unix.EBADE: disk.ErrFenced, unix.EIO: nil,
	} {
		err := (&File{path: "x"}).fail("write", errno)
		for _, kind := range []error{disk.ErrNoSpace, disk.ErrReadOnly, disk.ErrUnavailable, disk.ErrFenced} {
			if errors.Is(err, kind) != errors.Is(want, kind) || !errors.Is(err, errno) {
				t.Errorf("%v became %v", errno, err)
			}
		}
	}
}

func TestReservationPassesOnlyWithinACluster(t *testing.T) {
	const ours, theirs = 7 << 32, 8 << 32
	u := newUnit()
	a, b, stranger := &host{u}, &host{u}, &host{u}
	expect := func(holder *host, registered int) {
		t.Helper()
		if u.reserved != holder || len(u.registered) != registered {
			t.Fatalf("the holder is wrong, or %d keys are not %d", len(u.registered), registered)
		}
	}
	first, err := reserve(a, ours|1, 0)
	disktest.Must(t, err)

	if _, err = reserve(stranger, theirs|1, 0); !errors.Is(err, disk.ErrFenced) {
		t.Fatalf("another cluster got %v", err)
	}
	expect(a, 1)

	u.readErr = unix.EPERM
	if _, err = reserve(b, ours|2, 0); !errors.Is(err, disk.ErrFenced) {
		t.Fatalf("with an unknown holder, got %v", err)
	}
	expect(a, 1)

	u.readErr = nil
	second, err := reserve(b, ours|2, 0)
	disktest.Must(t, err)
	disktest.Must(t, first.release())
	expect(b, 1)
	disktest.Must(t, second.release())
	expect(nil, 0)
}

func TestStatusOfReservationCommands(t *testing.T) {
	for status, want := range map[uintptr]error{0: nil, 0x18: errConflict, 0x4083: errConflict, 0x10000: disk.ErrUnavailable} {
		if err := outcome(status, nil); !errors.Is(err, want) {
			t.Errorf("status %#x became %v", status, err)
		}
	}
}

func TestIoctlsMatchTheKernelHeaders(t *testing.T) {
	const prelude = `#include <sys/ioctl.h>
#include <linux/pr.h>
#include <linux/nvme_ioctl.h>
#ifndef IOC_PR_READ_RESERVATION
#define IOC_PR_READ_RESERVATION _IOR('p', 207, __u64[2])
#endif
#ifndef IOC_PR_READ_KEYS
#define IOC_PR_READ_KEYS _IOWR('p', 206, __u64[2])
#endif`
	testenv.MatchC(t, prelude, map[string]uintptr{
		"IOC_PR_REGISTER": iocPRRegister, "IOC_PR_RESERVE": iocPRReserve, "IOC_PR_PREEMPT": iocPRPreempt,
		"IOC_PR_PREEMPT_ABORT": iocPRPreemptAbort, "IOC_PR_READ_RESERVATION": iocPRReadReservation,
		"NVME_IOCTL_ID": iocNVMeID, "NVME_IOCTL_IO_CMD": iocNVMeIO,
		"PR_FL_IGNORE_KEY": prIgnoreKey, "IOC_PR_READ_KEYS": iocPRReadKeys,
		"PR_WRITE_EXCLUSIVE_REG_ONLY": uintptr(registrantsOnly), "PR_WRITE_EXCLUSIVE_ALL_REGS": uintptr(allRegistrants),

		"sizeof(struct pr_registration)":                 unsafe.Sizeof(prRegistration{}),
		"offsetof(struct pr_registration, new_key)":      unsafe.Offsetof(prRegistration{}.newKey),
		"offsetof(struct pr_registration, flags)":        unsafe.Offsetof(prRegistration{}.flags),
		"sizeof(struct pr_reservation)":                  unsafe.Sizeof(prReservation{}),
		"offsetof(struct pr_reservation, type)":          unsafe.Offsetof(prReservation{}.kind),
		"sizeof(struct pr_preempt)":                      unsafe.Sizeof(prPreempt{}),
		"offsetof(struct pr_preempt, new_key)":           unsafe.Offsetof(prPreempt{}.newKey),
		"offsetof(struct pr_preempt, type)":              unsafe.Offsetof(prPreempt{}.kind),
		"sizeof(struct nvme_passthru_cmd)":               unsafe.Sizeof(nvmeCommand{}),
		"offsetof(struct nvme_passthru_cmd, addr)":       unsafe.Offsetof(nvmeCommand{}.data),
		"offsetof(struct nvme_passthru_cmd, data_len)":   unsafe.Offsetof(nvmeCommand{}.dataLength),
		"offsetof(struct nvme_passthru_cmd, cdw11)":      unsafe.Offsetof(nvmeCommand{}.cdw11),
		"offsetof(struct nvme_passthru_cmd, timeout_ms)": unsafe.Offsetof(nvmeCommand{}.timeout),
	})
}
