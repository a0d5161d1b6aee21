package file

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// maxKeys bounds the registrations that are read. Each path of each host has one.
const maxKeys = 1023

var errTooManyKeys = fmt.Errorf("the device has more than %d registrations; clear those of hosts that are gone", maxKeys)

// lacksCommand reports whether SCSI sense data says ILLEGAL REQUEST for the
// command itself. Its other causes, such as an unmapped LUN, may pass.
func lacksCommand(sense *[32]byte) bool {
	const illegalRequest, invalidOpcode, invalidField = 5, 0x20, 0x24
	key, code := sense[2], sense[12]
	if descriptor := sense[0]&0x7e == 0x72; descriptor {
		key, code = sense[1], sense[2]
	}
	return key&0xf == illegalRequest && (code == invalidOpcode || code == invalidField)
}

// scsiPayload returns what follows the generation (4 bytes) and length (4) in a
// reply to PERSISTENT RESERVE IN.
func scsiPayload(reply []byte) (payload []byte, whole bool) {
	if len(reply) < 8 {
		return nil, false
	}
	length := int64(binary.BigEndian.Uint32(reply[4:]))
	return reply[8:min(8+length, int64(len(reply)))], 8+length <= int64(len(reply))
}

func parseSCSIKeys(reply []byte) (keys []uint64, err error) {
	payload, whole := scsiPayload(reply)
	if !whole {
		return nil, errTooManyKeys
	}
	for ; len(payload) >= 8; payload = payload[8:] {
		keys = append(keys, binary.BigEndian.Uint64(payload))
	}
	return keys, nil
}

// scsiKinds translates SCSI's types of reservation. NVMe's are those of Linux.
var scsiKinds = [16]reservationKind{1: 1, 3: 2, 5: registrantsOnly, 6: 4, 7: allRegistrants, 8: 6}

// parseSCSIReservation reads a payload that is empty, or has the key at 0 and the type at 13.
func parseSCSIReservation(reply []byte) (holding, error) {
	payload, whole := scsiPayload(reply)
	switch {
	case whole && len(payload) == 0:
		return holding{}, nil
	case len(payload) < 14 || scsiKinds[payload[13]&0xf] == unreserved:
		return holding{}, errors.New("the device reports a reservation of no known type")
	}
	return holding{binary.BigEndian.Uint64(payload), scsiKinds[payload[13]&0xf]}, nil
}

// parseNVMeReport reads a header and entries of 24 bytes each, or 64 if extended.
// Header byte 4 has the type, and bytes 5-6 count the entries. Bit 0 of an
// entry's byte 2 marks a holder.
func parseNVMeReport(report []byte, extended bool) (held holding, keys []uint64, err error) {
	size, keyAt := 24, 16
	if extended {
		size, keyAt = 64, 8
	}
	if len(report) < size {
		return holding{}, nil, errors.New("the device's reservation report is cut short")
	}
	entries := int(binary.LittleEndian.Uint16(report[5:]))
	if entries > maxKeys || (entries+1)*size > len(report) {
		return holding{}, nil, errTooManyKeys
	}
	held.kind = reservationKind(report[4])
	for i := 1; i <= entries; i++ {
		entry := report[i*size:]
		key := binary.LittleEndian.Uint64(entry[keyAt:])
		if keys = append(keys, key); entry[2]&1 != 0 && held.kind != allRegistrants {
			held.key = key
		}
	}
	return held, keys, nil
}
