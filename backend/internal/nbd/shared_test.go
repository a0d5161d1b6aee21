package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func imageOf(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestDiscardTakesWhatTheServerOffersAndWritesNothing(t *testing.T) {
	for _, c := range []struct {
		want  string
		knows []string
	}{
		{"zero 8192 4096 may_trim", []string{"zero", "trim"}},
		{"trim 8192 4096", []string{"trim"}},
		{"", nil},
	} {
		log := imageOf(t, nil)
		command := []string{"nbdkit", "eval", "get_size=echo 1M", "pread=exit 1"}
		for _, method := range append(c.knows, "pwrite") {
			command = append(command, fmt.Sprintf("%s=echo $1 $3 $4 $5 >>%q", method, log))
		}
		must(t, connect(t, disktest.Serve(t, command...), patient).Discard(4096, 8192))
		if got, err := os.ReadFile(log); strings.TrimSpace(string(got)) != c.want {
			t.Errorf("a server with %v got %q: %v", c.knows, got, err)
		}
	}
}

func TestReplayLeavesADiscardedRangeToItsNextUser(t *testing.T) {
	fill := func(value byte, pages int) []byte { return bytes.Repeat([]byte{value}, pages<<12) }
	server := disktest.Serve(t, memory...)
	c := connect(t, server, patient)
	must(t, c.Write(fill(1, 4), 0))
	must(t, c.Discard(1<<12, 2<<12))
	must(t, c.Write(fill(2, 1), 2<<12))
	server.Restart("nbdkit", "file", imageOf(t, fill(9, 256)))
	disktest.Expect(t, c, bytes.Join([][]byte{fill(1, 1), fill(9, 1), fill(2, 1), fill(1, 1)}, nil), 0)
}

func TestAnotherDiskAtTheAddressIsLeftAlone(t *testing.T) {
	content := func(name string) []byte { return append([]byte("....."+name), make([]byte, 8192-5-len(name))...) }
	serve := func(path string) []string {
		return []string{"qemu-nbd", "-t", "-e0", "--image-opts", "driver=blkdebug,align=512,image.driver=file,image.filename=" + path}
	}
	ours, theirs := imageOf(t, content("ours")), imageOf(t, content("them"))
	server := disktest.Serve(t, serve(ours)...)
	c := connect(t, server, Limits{Handshake: patient.Handshake, Reconnect: hasty.Reconnect, Reply: patient.Reply})
	c.Expect(5, []byte("ours"))
	must(t, c.Write([]byte("unflushed"), 4096))

	server.Restart(serve(theirs)...)
	testenv.Eventually(t, func() error {
		if err := c.Check(); !errors.Is(err, disk.ErrUnavailable) || !strings.Contains(err.Error(), "another disk") {
			return fmt.Errorf("the check gave %w", err)
		}
		return nil
	})
	wantError(t, c.Read(make([]byte, 1), 0), disk.ErrUnavailable)
	wantError(t, c.Flush(), disk.ErrUnavailable)
	if got, err := os.ReadFile(theirs); !bytes.Equal(got, content("them")) {
		t.Fatalf("the other disk was changed: %v", err)
	}

	server.Restart(serve(imageOf(t, content("ours")))...)
	testenv.Eventually(t, c.Check)
	disktest.Expect(t, c, []byte("unflushed"), 4096)
}

func TestServerThatHangsOnTheFirstReadIsGivenUp(t *testing.T) {
	server := disktest.Serve(t, memory...)
	c := connect(t, server, hasty)
	c.Expect(0, []byte{0})
	server.Restart("nbdkit", "--filter=delay", "memory", "1M", "rdelay=3600")
	testenv.Eventually(t, func() error {
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), "has not answered") {
			return fmt.Errorf("the check gave %w", err)
		}
		return nil
	})
	server.Restart(memory...)
	testenv.Eventually(t, c.Check)
}
