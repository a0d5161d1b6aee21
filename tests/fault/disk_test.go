package fault

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const serverPort = "10809"

// server is an NBD server whose requests can be made to fail.
type server struct {
	*rig.Process
	t            *testing.T
	dir, address string
	parameters   []string
}

// newServer listens where every node of the network can reach it.
func newServer(w *network, parameters ...string) *server {
	testenv.Need(w.t, "nbdkit")
	s := &server{t: w.t, dir: w.t.TempDir(), address: w.outside() + ":" + serverPort, parameters: parameters}
	rig.Must(w.t, os.Mkdir(filepath.Join(s.dir, "exports"), 0o700))
	s.start()
	return s
}

func (s *server) start() {
	host, port, _ := net.SplitHostPort(s.address)
	s.Process = rig.Spawn(s.t, filepath.Join(s.dir, "nbdkit.log"), slices.Concat([]string{
		"nbdkit", "--foreground", "--log=null", "--ipaddr", host, "--port", port, "--filter=error", "--filter=delay",
		"file", "dir=" + filepath.Join(s.dir, "exports"), "error=EIO", "error-file=" + s.failing(),
	}, s.parameters)...)
	testenv.Eventually(s.t, func() error {
		connection, err := net.Dial("tcp", s.address)
		if err != nil {
			return err
		}
		return connection.Close()
	})
}

func (s *server) failing() string         { return filepath.Join(s.dir, "failing") }
func (s *server) file(name string) string { return filepath.Join(s.dir, "exports", name) }
func (s *server) fail()                   { rig.Must(s.t, os.WriteFile(s.failing(), nil, 0o600)) }
func (s *server) mend()                   { rig.Must(s.t, os.RemoveAll(s.failing())) }

// export returns the URL of a new image.
func (s *server) export(name string) string {
	newImage(s.t, s.file(name))
	return s.url(name)
}

func (s *server) url(name string) string { return "nbd://" + s.address + "/" + name }

// newImage makes a file whose sectors all have the original stamp.
func newImage(t *testing.T, path string) string {
	rig.Must(t, os.WriteFile(path, content(original, 0, volumeSectors), 0o600))
	return path
}
