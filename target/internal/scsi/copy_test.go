package scsi

import (
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/cardd/cardd/internal/testkit/memdisk"
)

// xcopy copies from a unit with 512-byte sectors.
func xcopy(from, to [16]byte, toSector uint32, fromLBA, toLBA uint64, blocks uint16) (cdb, list []byte) {
	list = []byte{0: 5, 3: 2 * copyTargetLength, 11: segmentLength, 15: 0}
	for i, naa := range [][16]byte{NAA(from), NAA(to)} {
		list = append(append(list, copyTargetCode, 0, 0, 0, 1, 3, 0, 16), naa[:]...)
		list = be.AppendUint64(list, []uint64{512, uint64(toSector)}[i])
	}
	list = be.AppendUint16(append(list, segmentCode, 0, 0, 24, 0, 0, 0, 1, 0, 0), blocks)
	list = be.AppendUint64(be.AppendUint64(list, fromLBA), toLBA)
	return cdb16(opExtendedCopy, 0, 0, uint32(len(list))), list
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

var copyStatusCDB = []byte{opReceiveCopyResults, 0, 5, 13: 12}

func TestCopyOntoItsOwnSource(t *testing.T) {
	for _, to := range []uint64{93, 107} {
		r := newRig(t, 4<<20, UnitOptions{})
		data := noise(5000 * 512)
		r.a.good(write(100, 5000), data)
		r.a.good(xcopy([16]byte{}, [16]byte{}, 512, 100, to, 5000))
		same(t, r.a.good(read(to, 5000), nil), data)
		same(t, r.a.good(copyStatusCDB, nil), be.AppendUint32([]byte{3: 8, 4: copyDone, 6: 1, 7: 0}, 5000*512))
		r.b.want(errBadCDB, copyStatusCDB, nil)
	}
}

func TestCopyBetweenUnits(t *testing.T) {
	here, there := [16]byte{1}, [16]byte{2}
	far := newRig(t, 1<<20, UnitOptions{ID: there, SectorSize: 4096, PowerOn: true})
	near := newRig(t, 1<<20, UnitOptions{ID: here, Remote: func(n Nexus, naa [16]byte) (Unit, int, error) {
		if naa != NAA(there) || n.Initiator == "iqn.c" {
			return nil, 0, errors.New("not found")
		}
		return far.unit, 4096, nil
	}})
	data := noise(8192)
	near.a.good(write(3, 16), data)
	cdb, list := xcopy(here, there, 4096, 3, 1, 16)
	near.a.good(cdb, list)
	same(t, far.a.good(read(1, 2), nil), data)
	near.c.want(errCopyUnreachable, cdb, list)

	far.a.good([]byte{opReserve6}, nil)
	near.a.good(cdb, list)
	near.b.want(errConflict, cdb, list)
	for want, args := range map[error][3]uint16{
		errCopyInexact: {4096, 0, 7}, errCopyDeviceType: {512, 0, 8}, errCopyFailed: {4096, 256, 8},
	} {
		cdb, list := xcopy(here, there, uint32(args[0]), 0, uint64(args[1]), args[2])
		near.a.want(want, cdb, list)
		same(t, near.a.good(copyStatusCDB, nil)[4:5], []byte{copyFailed})
	}
}

func TestResetStopsACopy(t *testing.T) {
	r := newRig(t, 8<<20, UnitOptions{})
	r.a.good(write(0, 8192), sectors(1, 8192))
	reached, release := stall(r.disk, memdisk.OpWrite)
	cdb, list := xcopy([16]byte{}, [16]byte{}, 512, 0, 8192, 8192)
	copying := r.a.start(t.Context(), cdb, list)
	<-reached
	reset := make(chan error)
	go func() { reset <- r.unit.Reset(t.Context(), r.b.Nexus) }()
	r.unit.awaitDrain(t)
	release()
	if err := <-reset; err != nil {
		t.Fatal(err)
	}
	expect(t, <-copying, errInterrupted)
	same(t, r.c.good(read(8192+pieceSize/512, 1), nil), sectors(0, 1))
}
