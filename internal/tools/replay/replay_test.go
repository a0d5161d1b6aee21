package replay

import (
	"bytes"
	"context"
	"errors"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A write of 1 KiB at 512, a read of 5 MiB, and a read of the last sector of 8 MiB.
const sample = "version,time,op,size,lbn\n1,1,2a,1024,1\n1,1,28,5242880,8\n1,2,28,512,16383\n"

func serve(t *testing.T, size int64, sectorSize int) (*memdisk.Disk, Disk) {
	disk := memdisk.New(size)
	unit, err := target.NewDiskUnit(disk, target.UnitOptions{Name: "scratch", SectorSize: sectorSize})
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	const name = "iqn.2026-12.local.cardd:scratch"
	server := target.NewServer(target.Static(target.Target{Name: name, Unit: unit}), nil)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Shutdown(context.Background()) })
	session, err := initiator.Dial(t.Context(), listener.Addr().String(), initiator.Options{Target: name})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { session.Close() })
	return disk, session
}

func play(t *testing.T, text string, d Disk, o Options) (Result, error) {
	path := filepath.Join(t.TempDir(), "trace.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	plan, err := Prepare(t.Context(), path, o)
	if err != nil {
		return Result{}, err
	}
	return plan.Run(t.Context(), d)
}

func written(t *testing.T, d *memdisk.Disk) bool {
	p := make([]byte, 1024)
	if err := d.Read(p, 512); err != nil {
		t.Fatal(err)
	}
	return bytes.Count(p, []byte{0}) < 100
}

func TestPlaysEveryRequest(t *testing.T) {
	for _, c := range []struct {
		sector        int
		options       Options
		reads, writes int64
	}{{512, Options{}, 2, 1}, {4096, Options{Depth: 8}, 2, 1}, {512, Options{ReadsOnly: true}, 2, 0}, {512, Options{Limit: 1}, 0, 1}} {
		disk, session := serve(t, 8<<20, c.sector)
		r, err := play(t, sample, session, c.options)
		if err != nil || r.Reads.Count != c.reads || r.Writes.Count != c.writes || r.IOPS <= 0 {
			t.Fatalf("%+v: %+v, %v", c, r, err)
		}
		if disk.BytesRead() < r.Reads.Bytes || written(t, disk) != (c.writes > 0) {
			t.Fatalf("%+v: the disk saw other requests", c)
		}
	}
}

func TestRefusesBeforeWriting(t *testing.T) {
	disk, session := serve(t, 4<<20, 512)
	for text, want := range map[string]string{sample: "at least 8MiB", sample + "1,2,28\n": "trace.csv:5:"} {
		if _, err := play(t, text, session, Options{}); err == nil || !strings.Contains(err.Error(), want) || written(t, disk) {
			t.Errorf("got %v, want %q and no write", err, want)
		}
	}
}

func TestStopsAtAFailedRequest(t *testing.T) {
	disk, session := serve(t, 8<<20, 512)
	disk.SetHook(func(memdisk.Op, int64, int64) error { return errors.New("broken") })
	_, err := play(t, sample+strings.Repeat("1,2,28,512,0\n", 4*MaxDepth), session, Options{})
	if err == nil || !strings.Contains(err.Error(), "writing 1024 bytes at 512") {
		t.Fatal(err)
	}
}

func TestPercentiles(t *testing.T) {
	var latencies tally
	for i := range time.Duration(1000) {
		latencies.add(1, (i+1)*time.Microsecond)
	}
	if s := latencies.summary(); s.Mean != 500.5 || s.Max != 1000 || math.Abs(s.P50-500) > 10 || math.Abs(s.P99-990) > 20 {
		t.Fatalf("%+v", s)
	}
}

var urls = map[string]string{
	"iscsi://127.0.0.1:3261/iqn.x:a/0": "127.0.0.1:3261 iqn.x:a",
	"iscsi://[::1]/iqn.x:a":            "[::1]:3260 iqn.x:a",
	"iscsi://h/iqn.x:a/1":              " ",
	"iscsi://h":                        " ",
	"nbd://h/a":                        " ",
	"iscsi://user%secret@h/iqn.x:a/0":  " ",
}

func FuzzParseURL(f *testing.F) {
	for text := range urls {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		portal, name, err := ParseURL(text)
		if want, known := urls[text]; known && portal+" "+name != want || (err == nil) != (name != "") {
			t.Fatal(portal, name, err)
		}
	})
}
