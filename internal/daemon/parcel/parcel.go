// Package parcel carries a node's iSCSI sessions from one process to the next.
// A parcel is one socket, in whose queue the connections wait. Whoever holds it
// keeps them open, and closing it ends them.
package parcel

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/target"
)

// Each datagram in a parcel is the one byte of its version, with descriptors:
// a file that has a JSON list of states, and then the socket of each.
const (
	version = 1
	// maxFiles is the kernel's SCM_MAX_FD.
	maxFiles = 253
)

// pack puts the sessions into a new parcel, and closes their sockets.
func pack(sessions []target.Suspended) (parcel *os.File, err error) {
	defer closeAll(sessions)
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(ends[0])
	parcel = os.NewFile(uintptr(ends[1]), "parcel")
	for batch := range slices.Chunk(sessions, maxFiles-1) {
		if err := packBatch(ends[0], batch); err != nil {
			return nil, errors.Join(err, parcel.Close())
		}
	}
	return parcel, nil
}

func closeAll(sessions []target.Suspended) {
	for _, s := range sessions {
		s.Socket.Close()
	}
}

func packBatch(socket int, batch []target.Suspended) error {
	fd, err := unix.MemfdCreate("sessions", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	list := os.NewFile(uintptr(fd), "sessions")
	defer list.Close()
	files, states := []*os.File{list}, [][]byte{}
	for _, s := range batch {
		files, states = append(files, s.Socket), append(states, s.State)
	}
	if err := json.NewEncoder(list).Encode(states); err != nil {
		return err
	}
	return send(socket, version, files...)
}

// unpack empties a parcel and closes it. The sessions that it returns are sound even if it fails.
func unpack(parcel *os.File) (sessions []target.Suspended, _ error) {
	defer parcel.Close()
	for {
		files, err := receive(int(parcel.Fd()), unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return sessions, nil
		} else if err != nil {
			return sessions, err
		}
		var states [][]byte
		err = json.NewDecoder(io.NewSectionReader(files[0], 0, math.MaxInt32)).Decode(&states)
		if err != nil || len(states) != len(files)-1 {
			closeFiles(files)
			return sessions, errors.Join(errors.New("the list of sessions is damaged"), err)
		}
		files[0].Close()
		for i, state := range states {
			sessions = append(sessions, target.Suspended{Socket: files[i+1], State: state})
		}
	}
}

func closeFiles(files []*os.File) {
	for _, f := range files {
		f.Close()
	}
}

// send does not wait for room.
func send(socket int, version byte, files ...*os.File) error {
	var fds []int
	for _, f := range files {
		fds = append(fds, int(f.Fd()))
	}
	defer runtime.KeepAlive(files)
	return unix.Sendmsg(socket, []byte{version}, unix.UnixRights(fds...), nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
}

// receive returns the files of one message of this version, which are at least one.
func receive(socket, flags int) (files []*os.File, _ error) {
	data, control := make([]byte, 1), make([]byte, unix.CmsgSpace(4*maxFiles))
	_, length, _, _, err := unix.Recvmsg(socket, data, control, flags|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return nil, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:length])
	for _, message := range messages {
		fds, _ := unix.ParseUnixRights(&message) // another kind has none
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "session"))
		}
	}
	switch {
	case err != nil:
	case len(files) == 0:
		err = errors.New("the parcel is empty")
	case data[0] != version:
		err = fmt.Errorf("the parcel has version %d, and this release reads %d", data[0], version)
	default:
		return files, nil
	}
	closeFiles(files)
	return nil, err
}
