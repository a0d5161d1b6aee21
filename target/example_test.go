package target_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target"
)

// Serve a file as an iSCSI disk.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "disk.img")
	check(backend.Create(path, 1<<30))
	disk, err := backend.Open(path, backend.Options{})
	check(err)
	defer disk.Close()

	// Initiators know a disk by its ID, so a real program stores it.
	options := target.UnitOptions{Name: "disk", SectorSize: 512}
	rand.Read(options.ID[:])
	unit, err := target.NewDiskUnit(disk, options)
	check(err)

	const name = "iqn.2026-12.com.example:disk"
	server := target.NewServer(target.Static(target.Target{Name: name, Unit: unit}), nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { check(server.Serve(listener)) }()

	fmt.Println(capacity(listener.Addr().String(), name))
	check(server.Shutdown(context.Background()))
	// Output: 1073741824
}

// capacity stands in for any initiator, such as iscsiadm or QEMU.
func capacity(portal, name string) int64 {
	ctx := context.Background()
	session, err := initiator.Dial(ctx, portal, initiator.Options{Target: name})
	check(err)
	defer session.Close()
	size, _, err := session.Capacity(ctx)
	check(err)
	return size
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
