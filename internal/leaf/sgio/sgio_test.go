package sgio

import (
	"testing"
	"unsafe"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestTheHeaderMatchesTheKernels(t *testing.T) {
	testenv.MatchC(t, "#include <scsi/sg.h>", map[string]uintptr{
		"SG_IO": ioctlSGIO, "-SG_DXFER_FROM_DEV": -fromDevice, "SG_INFO_CHECK": infoFailed,

		"sizeof(sg_io_hdr_t)":                unsafe.Sizeof(header{}),
		"offsetof(sg_io_hdr_t, dxfer_len)":   unsafe.Offsetof(header{}.dataLength),
		"offsetof(sg_io_hdr_t, cmdp)":        unsafe.Offsetof(header{}.command),
		"offsetof(sg_io_hdr_t, mx_sb_len)":   unsafe.Offsetof(header{}.senseLength),
		"offsetof(sg_io_hdr_t, sbp)":         unsafe.Offsetof(header{}.sense),
		"offsetof(sg_io_hdr_t, host_status)": unsafe.Offsetof(header{}.hostStatus),
		"offsetof(sg_io_hdr_t, timeout)":     unsafe.Offsetof(header{}.milliseconds),
		"offsetof(sg_io_hdr_t, info)":        unsafe.Offsetof(header{}.info),
	})
}
