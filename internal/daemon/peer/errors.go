package peer

import (
	"encoding/json"
	"errors"

	"github.com/cardd/cardd/internal/leaf/fault"
)

// Version 1 of the protocol has only text in its error frames, and three of its
// services put errors of a kind into their replies. Only this file knows that.

// errorInReply is the part of a version 1 reply in JSON that tells of an error.
type errorInReply struct {
	// ServiceCluster has these.
	Refusal   string `json:"refusal,omitempty"`
	NotLeader bool   `json:"not_leader,omitempty"`
	// ServiceManage has these.
	Error string   `json:"error,omitempty"`
	Kinds []string `json:"kinds,omitempty"`
}

var namedKinds = map[string]error{
	"invalid": fault.ErrInvalid, "not-found": fault.ErrNotFound, "conflict": fault.ErrConflict, "unavailable": fault.ErrUnavailable,
	"not-here": fault.ErrNotHere, "fenced": fault.ErrFenced,
}

// A version 1 reply of ServiceLayer begins with a result, and has an error's text after its head.
const layerHead, layerOK, layerFailed = 17, 0, 2

// encodeError is the answer that tells the other end of a handler's error.
func encodeError(to hello, err error) (frameKind, []byte) {
	var reply errorInReply
	switch {
	case to.newest() > 1:
		return frameError, fault.Encode(err)
	case to.Service == ServiceLayer && errors.Is(err, fault.ErrMedium):
		head := [layerHead]byte{layerFailed}
		return frameReply, append(head[:], err.Error()...)
	case to.Service == ServiceCluster && errors.Is(err, fault.ErrRefused):
		reply.Refusal = err.Error()
	case to.Service == ServiceCluster && errors.Is(err, fault.ErrNotLeader):
		reply.NotLeader = true
	case to.Service == ServiceManage:
		reply.Error = err.Error()
		for name, kind := range namedKinds {
			if errors.Is(err, kind) {
				reply.Kinds = append(reply.Kinds, name)
			}
		}
	default:
		return frameError, []byte(err.Error())
	}
	encoded, _ := json.Marshal(reply) // no field can fail
	return frameReply, encoded
}

// decodeError is the handler's error that an answer tells of, if any.
func decodeError(from hello, kind frameKind, payload []byte) *fault.Remote {
	switch {
	case kind != frameReply && from.newest() > 1:
		return fault.Decode(payload)
	case kind != frameReply:
		return &fault.Remote{Text: string(payload)}
	case from.newest() > 1:
		return nil
	case from.Service == ServiceLayer && len(payload) >= layerHead && payload[0] != layerOK:
		remote := &fault.Remote{Text: string(payload[layerHead:])}
		if payload[0] == layerFailed {
			remote.Kinds = []error{fault.ErrMedium}
		}
		return remote
	case from.Service == ServiceCluster, from.Service == ServiceManage:
		return errorInJSON(payload)
	}
	return nil
}

func errorInJSON(payload []byte) *fault.Remote {
	var reply errorInReply
	_ = json.Unmarshal(payload, &reply) // the caller finds that it is malformed
	switch {
	case reply.NotLeader:
		return &fault.Remote{Text: fault.ErrNotLeader.Error(), Kinds: []error{fault.ErrNotLeader}}
	case reply.Refusal != "":
		return &fault.Remote{Text: reply.Refusal, Kinds: []error{fault.ErrRefused}}
	case reply.Error == "":
		return nil
	}
	remote := &fault.Remote{Text: reply.Error}
	for _, name := range reply.Kinds {
		if kind := namedKinds[name]; kind != nil {
			remote.Kinds = append(remote.Kinds, kind)
		}
	}
	return remote
}
