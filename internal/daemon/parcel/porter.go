package parcel

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cardd/cardd/internal/leaf/localsocket"
)

// PorterCommand is the argument with which this program must run Porter.
const PorterCommand = "hold-sessions"

const (
	socketName = "sessions.sock"
	// A porter waits this long after the node's exit, and at most longestWait in all. After
	// a stop that no start follows, initiators lose that time before they try another path.
	waitAfterExit, longestWait = 2 * time.Second, 5 * time.Second
)

// The porter's descriptors. Its standard input ends with the node.
const (
	parcelFD = 3 + iota
	listenerFD
)

// leaveWithPorter starts a process that holds the parcel for the next one.
func leaveWithPorter(parcel *os.File, dataDir string) error {
	listener, err := localsocket.Listen(dataDir, socketName)
	if err != nil {
		return err
	}
	defer listener.Close()
	socket, err := listener.File()
	if err != nil {
		return err
	}
	defer socket.Close()
	// The end that is written stays open until this process exits.
	var life [2]int
	if err := syscall.Pipe2(life[:], syscall.O_CLOEXEC); err != nil {
		return err
	}
	stdin := os.NewFile(uintptr(life[0]), "life")
	defer stdin.Close()
	// The path leads to this program even after an upgrade has replaced its file.
	porter := exec.Command("/proc/self/exe", PorterCommand)
	porter.Args[0], porter.Dir, porter.Stdin, porter.ExtraFiles = os.Args[0], "/", stdin, []*os.File{parcel, socket}
	porter.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := porter.Start(); err != nil {
		return err
	}
	return porter.Process.Release()
}

// Porter hands the parcel that it was started with to the first who asks in time.
func Porter(ctx context.Context) error {
	listener, err := net.FileListener(os.NewFile(listenerFD, socketName))
	if err != nil {
		return errors.New("only a node that stops runs this command")
	}
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // any end will do
		time.AfterFunc(waitAfterExit, cancel)
	}()
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	next, err := conn.(*net.UnixConn).File()
	if err != nil {
		return err
	}
	return send(int(next.Fd()), version, os.NewFile(parcelFD, "parcel"))
}

// fetchFromPorter returns nil if no porter waits.
func fetchFromPorter(dataDir string) (*os.File, error) {
	conn, err := localsocket.Dial(context.Background(), dataDir, socketName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	defer os.Remove(filepath.Join(dataDir, socketName))
	if err != nil {
		return nil, nil //nolint:nilerr // it has given up
	}
	defer conn.Close()
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err = errors.Join(err, conn.SetDeadline(time.Now().Add(waitAfterExit))); err != nil {
		return nil, err
	}
	var files []*os.File
	var failure error
	err = raw.Read(func(fd uintptr) bool {
		files, failure = receive(int(fd), 0)
		return !errors.Is(failure, syscall.EAGAIN)
	})
	if err = errors.Join(err, failure); err != nil {
		return nil, err
	}
	closeFiles(files[1:])
	return files[0], nil
}
