package doctor

import (
	"context"
	"math"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/admin"
	"github.com/cardd/cardd/internal/text"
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

func (e *exam) memory(root, process string) {
	cache := int64(e.config.Cache.Memory)
	limit, source := memoryLimit(root, process)
	if room := (limit - overhead) / 21 * 20; cache > room {
		e.fail("memory", "lower cache.memory to under "+text.Bytes(max(room, 0))+", or raise the limit",
			"a cache of %s does not fit in %s (%s)", text.Bytes(cache), text.Bytes(limit), source)
	} else if source != "" {
		e.pass("memory", "a cache of %s fits in %s (%s)", text.Bytes(cache), text.Bytes(limit), source)
	}
}

// memoryLimit is the least of the host's RAM and the limits of a process's cgroups.
func memoryLimit(root, process string) (limit int64, source string) {
	limit = math.MaxInt64
	read := func(parts ...string) string {
		data, _ := os.ReadFile(filepath.Join(root, filepath.Join(parts...)))
		return string(data)
	}
	consider := func(number string, unit int64, from string) {
		if n, err := strconv.ParseInt(strings.TrimSpace(number), 10, 64); err == nil && n*unit < limit {
			limit, source = n*unit, from
		}
	}
	if total := strings.Fields(read("proc/meminfo")); len(total) > 1 && total[0] == "MemTotal:" {
		consider(total[1], 1024, "the host's RAM")
	}
	for line := range strings.Lines(read("proc", process, "cgroup")) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) != 3 || fields[1] != "" && fields[1] != "memory" {
			continue
		}
		for group := filepath.Join("/", fields[2]); ; group = filepath.Dir(group) {
			for _, file := range []string{"memory.max", "memory.high", "memory.limit_in_bytes"} {
				consider(read("sys/fs/cgroup", fields[1], group, file), 1, file+" of cgroup "+group)
			}
			if group == "/" {
				break
			}
		}
	}
	return limit, source
}
