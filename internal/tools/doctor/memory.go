package doctor

import (
	"context"
	"net"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/internal/leaf/text"
)

// overhead is what a node needs beside its cache, with a twentieth of the cache's size.
const overhead = 96 << 20

// nodeProcess names the running node under /proc, since its cgroup is the one
// that counts. With no node running it names this process.
func nodeProcess(ctx context.Context, dataDir string) string {
	process := "self"
	conn, err := admin.DialSocket(ctx, dataDir)
	if err != nil {
		return process
	}
	defer conn.Close()
	if raw, err := conn.(*net.UnixConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && peer.Pid != 0 {
				process = strconv.Itoa(int(peer.Pid))
			}
		})
	}
	return process
}

func (e *exam) memory(process string) {
	host, err := hostmem.Of(process)
	if err != nil {
		e.fail("memory", "mount /proc", "%v", err)
		return
	}
	cache, limit := text.Bytes(int64(e.config.Cache.Memory)), text.Bytes(host.Total)
	if room := (host.Total - overhead) / 21 * 20; int64(e.config.Cache.Memory) > room {
		e.fail("memory", "lower cache.memory to under "+text.Bytes(max(room, 0))+", or raise the limit (MemoryMax under systemd)",
			"a cache of %s does not fit in the %s that the host and the cgroup allow", cache, limit)
	} else {
		e.pass("memory", "a cache of %s fits in %s", cache, limit)
	}
}
