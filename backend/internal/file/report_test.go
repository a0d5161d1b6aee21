package file

import (
	"errors"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNVMeReportNamesTheHolderAndTheKeys(t *testing.T) {
	plain, extended := make([]byte, 4096), make([]byte, 4096)
	plain[4], plain[5], plain[24+16], plain[48+2], plain[48+16] = 3, 2, 5, 1, 9
	extended[4], extended[5], extended[64+8], extended[128+2], extended[128+8] = 3, 2, 5, 1, 9
	for form, report := range map[bool][]byte{false: plain, true: extended} {
		if held, keys, err := parseNVMeReport(report, form); held != (holding{9, registrantsOnly}) || !slices.Equal(keys, []uint64{5, 9}) {
			t.Errorf("got %v and the keys %v: %v", held, keys, err)
		}
		report[6] = 1
		if _, _, err := parseNVMeReport(report, form); !errors.Is(err, errTooManyKeys) {
			t.Errorf("a list that is cut short gave %v", err)
		}
	}
}

func TestSCSIRepliesNameTheHolderAndTheKeys(t *testing.T) {
	reply := []byte{7: 16, 15: 9, 21: 5, 23: 0}
	if held, err := parseSCSIReservation(reply); held != (holding{9, registrantsOnly}) {
		t.Errorf("got %v: %v", held, err)
	}
	if keys, err := parseSCSIKeys(reply); !slices.Equal(keys, []uint64{9, 5 << 16}) {
		t.Errorf("got %v: %v", keys, err)
	}
	if _, err := parseSCSIKeys(reply[:16]); !errors.Is(err, errTooManyKeys) {
		t.Errorf("a list that is cut short gave %v", err)
	}
}

func TestOnlyAnUnknownCommandMeansNoReservations(t *testing.T) {
	for sense, want := range map[[32]byte]bool{
		{0: 0x70, 2: 5, 12: 0x20}: true, {0x72, 5, 0x24}: true,
		{0: 0x70, 2: 5, 12: 0x25}: false, {0: 0x70, 2: 6, 12: 0x2a}: false, {0x72, 2, 0x04}: false, {}: false,
	} {
		if lacksCommand(&sense) != want {
			t.Errorf("the sense %x is misjudged", sense)
		}
	}
}

func TestFailedFallbackDoesNotHideAPassingFailure(t *testing.T) {
	oldKernel := unsupported(unix.ENOTTY)
	for _, c := range []struct{ block, direct, want error }{
		{errRefused, unix.EPERM, errRefused},
		{errRefused, oldKernel, errRefused},
		{errRefused, errNoReservations, errNoReservations},
		{errRefused, nil, nil},
		{oldKernel, unix.EPERM, unix.EPERM},
		{oldKernel, errRefused, errRefused},
	} {
		err := verdict(c.block, c.direct)
		if !errors.Is(err, c.want) || errors.Is(err, errRefused) && (denied(err) || errors.Is(err, errNoReservations)) {
			t.Errorf("%v and then %v became %v", c.block, c.direct, err)
		}
	}
}

func FuzzReservationReports(f *testing.F) {
	f.Add([]byte{7: 16, 15: 9, 21: 7, 23: 0})
	f.Add([]byte{4: 5, 5: 1, 127: 0})
	f.Fuzz(func(t *testing.T, reply []byte) {
		_, _ = parseSCSIReservation(reply)
		scsi, _ := parseSCSIKeys(reply)
		_, plain, _ := parseNVMeReport(reply, false)
		_, extended, _ := parseNVMeReport(reply, true)
		if 8*max(len(scsi), len(plain), len(extended)) > len(reply) {
			t.Error("there are more keys than the reply can hold")
		}
	})
}
