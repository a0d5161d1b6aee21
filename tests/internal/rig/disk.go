package rig

import (
	"cmp"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// Random is size bytes that depend only on seed.
func Random(seed uint64, size int) []byte {
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data) // it never fails
	return data
}

// Image writes a file of random bytes into a directory of its own.
func Image(t testing.TB, seed uint64, size int) (path string, data []byte) {
	t.Helper()
	path, data = filepath.Join(t.TempDir(), "image.img"), Random(seed, size)
	Must(t, os.WriteFile(path, data, 0o600))
	return path, data
}

// Speed is the nbdkit filters, and their parameters, that make a disk slow.
type Speed struct {
	Filters, Parameters []string
	// Plugin takes the place of nbdkit's `file`.
	Plugin string
}

var (
	// Fast adds no delay.
	Fast = Speed{}
	// Busy is a saturated array: one request at a time, 1 ms for each 128 KiB or less.
	Busy = Speed{
		Filters:    []string{"--filter=noparallel", "--filter=blocksize", "--filter=delay"},
		Parameters: []string{"serialize=all-requests", "maxdata=128K", "rdelay=1ms", "wdelay=1ms"},
	}
	// Far is network storage with room to spare: 5 ms a request, many at once.
	Far = Speed{Filters: []string{"--threads=64", "--filter=delay"}, Parameters: []string{"rdelay=5ms", "wdelay=5ms"}}
)

// Disk is an image served over NBD, with its load counted outside cardd.
type Disk struct {
	*Process
	URL      string
	address  string
	requests string
	image    string
	// Speed applies at the next Start.
	Speed Speed
}

// SharedDisk serves an image at the given speed.
func SharedDisk(t testing.TB, image string, speed Speed) *Disk {
	t.Helper()
	testenv.Need(t, "nbdkit")
	d := &Disk{address: FreeAddress(t), requests: filepath.Join(t.TempDir(), "requests"), image: image, Speed: speed}
	d.URL = "nbd://" + d.address
	d.Start(t)
	return d
}

// Start runs the server, again after a Kill, and waits until it listens.
func (d *Disk) Start(t testing.TB) {
	t.Helper()
	host, port, _ := net.SplitHostPort(d.address)
	d.Process = Spawn(t, d.requests+".log", slices.Concat([]string{"nbdkit", "--foreground", "--ipaddr", host, "--port", port, "--filter=log"},
		d.Speed.Filters, []string{cmp.Or(d.Speed.Plugin, "file"), d.image, "logfile=" + d.requests, "logappend=true"}, d.Speed.Parameters)...)
	testenv.Eventually(t, func() error {
		connection, err := net.Dial("tcp", d.address)
		if err != nil {
			return err
		}
		return connection.Close()
	})
}

var readRequest = regexp.MustCompile(` Read id=\d+ offset=0x[0-9a-f]+ count=0x([0-9a-f]+)`)

// Reads counts the read requests so far, and their bytes.
func (d *Disk) Reads() (requests, bytes int64) {
	d.t.Helper()
	log, err := os.ReadFile(d.requests)
	Must(d.t, err)
	for _, match := range readRequest.FindAllSubmatch(log, -1) {
		count, err := strconv.ParseInt(string(match[1]), 16, 64)
		Must(d.t, err)
		requests, bytes = requests+1, bytes+count
	}
	return requests, bytes
}
