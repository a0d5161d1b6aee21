package nbd

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

// The wire format, all big-endian, with sizes in bytes:
//
//	greeting      magic 8 | optionMagic 8 | flags 2
//	option        optionMagic 8 | option 4 | length 4 | data
//	option reply  optionReplyMagic 8 | option 4 | type 4 | length 4 | data
//	request       requestMagic 4 | flags 2 | command 2 | cookie 8 | offset 8 | length 4 | data
//	simple reply  simpleMagic 4 | error 4 | cookie 8 | data
//	reply chunk   chunkMagic 4 | flags 2 | type 2 | cookie 8 | length 4 | data
const (
	greetingMagic    = 0x4e42444d41474943
	optionMagic      = 0x49484156454f5054
	optionReplyMagic = 0x0003e889045565a9
	requestMagic     = 0x25609513
	simpleMagic      = 0x67446698
	chunkMagic       = 0x668e33ef

	greetFixedNewstyle = 1 << 0
	greetNoZeroes      = 1 << 1

	optExportName      = 1
	optGo              = 7
	optStructuredReply = 8
	optSetMetaContext  = 10

	repAck         = 1
	repInfo        = 3
	repMetaContext = 4
	repError       = 1 << 31
	repUnsupported = repError + 1
	repTLSRequired = repError + 5
	repUnknown     = repError + 6

	infoExport    = 0
	infoBlockSize = 3

	exportReadOnly    = 1 << 1
	exportFlush       = 1 << 2
	exportTrim        = 1 << 5
	exportWriteZeroes = 1 << 6
	// exportMultiConn promises that all connections share one cache, or have none.
	exportMultiConn = 1 << 8
	exportFastZero  = 1 << 11

	cmdRead        = 0
	cmdWrite       = 1
	cmdDisconnect  = 2
	cmdFlush       = 3
	cmdTrim        = 4
	cmdWriteZeroes = 6
	cmdBlockStatus = 7
	cmdFlagOne     = 1 << 3
	// cmdFlagFastZero has a server refuse, if it would have to write the zeros.
	cmdFlagFastZero = 1 << 4

	chunkDone   = 1 << 0
	chunkNone   = 0
	chunkData   = 1
	chunkHole   = 2
	chunkStatus = 5
	chunkError  = 1 << 15

	stateZero = 1 << 1

	errnoPermission  = 1
	errnoNoMemory    = 12
	errnoNoSpace     = 28
	errnoUnsupported = 95
	errnoShutdown    = 108

	allocationContext = "base:allocation"
	requestSize       = 28
)

var be = binary.BigEndian

// errLost marks the failures that a new connection may cure.
var errLost = fmt.Errorf("%w: the connection was lost", disk.ErrUnavailable)

func protocolError(format string, args ...any) error {
	return fmt.Errorf("the server broke the NBD protocol: "+format, args...)
}

// serverError translates the error field of a reply.
func serverError(code uint32) error {
	switch code {
	case 0:
		return nil
	case errnoPermission:
		return disk.ErrReadOnly
	case errnoNoSpace:
		return disk.ErrNoSpace
	case errnoNoMemory:
		return fmt.Errorf("%w: the server is out of memory", disk.ErrUnavailable)
	case errnoShutdown:
		return fmt.Errorf("%w: the server is shutting down", errLost)
	case errnoUnsupported:
		return errors.ErrUnsupported
	}
	return fmt.Errorf("the server answered with error %d", code)
}
