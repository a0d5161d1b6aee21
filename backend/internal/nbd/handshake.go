package nbd

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/bits"
)

const (
	maxOptionReply   = 64 << 10
	maxOptionReplies = 64
	// maxPayload is what every server must take unless it says otherwise.
	maxPayload = 32 << 20
)

// export is what a handshake learns.
type export struct {
	size       int64
	flags      uint16
	minBlock   int64
	maxPayload int64
	hasStatus  bool
	statusID   uint32
}

// refusal is a server's error reply to an option.
type refusal struct {
	kind    uint32
	message string
}

func (r *refusal) Error() string {
	switch r.kind {
	case repTLSRequired:
		return "the server demands TLS, which is not supported"
	case repUnknown:
		return "the server has no export of that name"
	}
	return fmt.Sprintf("the server refused the export (reply %#x): %.200q", r.kind, r.message)
}

func (r *refusal) Is(target error) bool { return r.kind == repUnknown && target == fs.ErrNotExist }

// handshake negotiates, and leaves rw ready for requests.
func handshake(rw io.ReadWriter, name string) (export, error) {
	e := export{minBlock: 1, maxPayload: maxPayload}
	var greeting [18]byte
	if _, err := io.ReadFull(rw, greeting[:]); err != nil {
		return e, err
	}
	if be.Uint64(greeting[:]) != greetingMagic {
		return e, errors.New("this is not an NBD server; check the port")
	}
	if be.Uint64(greeting[8:]) != optionMagic {
		return e, errors.New("the server speaks oldstyle NBD, which is not supported")
	}
	flags := be.Uint16(greeting[16:]) & (greetFixedNewstyle | greetNoZeroes)
	if _, err := rw.Write(be.AppendUint32(nil, uint32(flags))); err != nil {
		return e, err
	}
	if flags&greetFixedNewstyle != 0 {
		var refused *refusal
		if err := e.negotiate(rw, name); err == nil {
			return e, e.validate()
		} else if !errors.As(err, &refused) || refused.kind != repUnsupported {
			return e, err
		}
	}
	if err := sendOption(rw, optExportName, []byte(name)); err != nil {
		return e, err
	}
	reply := make([]byte, 10+124)
	if flags&greetNoZeroes != 0 {
		reply = reply[:10]
	}
	if _, err := io.ReadFull(rw, reply); err != nil {
		return e, fmt.Errorf("the server did not grant the export; check its name: %w", err)
	}
	e.size, e.flags = int64(be.Uint64(reply)), be.Uint16(reply[8:])
	return e, e.validate()
}

func (e *export) negotiate(rw io.ReadWriter, name string) error {
	// Block status is optional, so a refusal of it is no failure.
	err := option(rw, optStructuredReply, nil, func(uint32, []byte) {})
	if err == nil {
		query := appendString(be.AppendUint32(appendString(nil, name), 1), allocationContext)
		err = option(rw, optSetMetaContext, query, func(kind uint32, data []byte) {
			if kind == repMetaContext && len(data) > 4 && string(data[4:]) == allocationContext {
				e.hasStatus, e.statusID = true, be.Uint32(data)
			}
		})
	}
	if refused := new(*refusal); errors.As(err, refused) {
		e.hasStatus = false
	} else if err != nil {
		return err
	}
	e.size = -1
	query := be.AppendUint16(be.AppendUint16(appendString(nil, name), 1), infoBlockSize)
	return option(rw, optGo, query, func(kind uint32, data []byte) {
		switch {
		case kind != repInfo:
		case len(data) == 12 && be.Uint16(data) == infoExport:
			e.size, e.flags = int64(be.Uint64(data[2:])), be.Uint16(data[10:])
		case len(data) == 14 && be.Uint16(data) == infoBlockSize:
			e.minBlock, e.maxPayload = int64(be.Uint32(data[2:])), min(int64(be.Uint32(data[10:])), maxPayload)
		}
	})
}

func (e *export) validate() error {
	if e.size < 0 || e.size > 1<<62 {
		return protocolError("it gave no usable size")
	}
	if bits.OnesCount64(uint64(e.minBlock)) != 1 || e.minBlock > 64<<10 || e.maxPayload < e.minBlock {
		return protocolError("it wants blocks of %d to %d bytes", e.minBlock, e.maxPayload)
	}
	// A last, partial block is out of any client's reach.
	e.size -= e.size % e.minBlock
	e.maxPayload -= e.maxPayload % e.minBlock
	return nil
}

func appendString(p []byte, s string) []byte {
	return append(be.AppendUint32(p, uint32(len(s))), s...)
}

func sendOption(w io.Writer, code uint32, data []byte) error {
	_, err := w.Write(appendString(be.AppendUint32(be.AppendUint64(nil, optionMagic), code), string(data)))
	return err
}

// option sends one option, and passes each reply before the final one to visit.
func option(rw io.ReadWriter, code uint32, data []byte, visit func(kind uint32, data []byte)) error {
	if err := sendOption(rw, code, data); err != nil {
		return err
	}
	for range maxOptionReplies {
		var header [20]byte
		if _, err := io.ReadFull(rw, header[:]); err != nil {
			return err
		}
		kind, length := be.Uint32(header[12:]), be.Uint32(header[16:])
		if be.Uint64(header[:]) != optionReplyMagic || be.Uint32(header[8:]) != code || length > maxOptionReply {
			return protocolError("a malformed reply to option %d", code)
		}
		reply := make([]byte, length)
		if _, err := io.ReadFull(rw, reply); err != nil {
			return err
		}
		switch {
		case kind == repAck:
			return nil
		case kind&repError != 0:
			return &refusal{kind, string(reply)}
		}
		visit(kind, reply)
	}
	return protocolError("endless replies to option %d", code)
}
