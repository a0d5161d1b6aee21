// Package hostmem says how much memory this process can still take.
package hostmem

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
)

// Memory is in bytes.
type Memory struct{ Total, Available int64 }

// Read returns the tightest of the host's memory and the process's cgroups.
func Read() (Memory, error) { return Of("self") }

// Of is Read for the process with this name under /proc.
func Of(process string) (Memory, error) { return read(os.DirFS("/"), process) }

func read(root fs.FS, process string) (Memory, error) {
	text := func(parts ...string) string {
		data, _ := fs.ReadFile(root, path.Join(parts...)) // an absent file sets no limit
		return string(data)
	}
	info := text("proc/meminfo")
	m := Memory{field(info, "MemTotal:") << 10, field(info, "MemAvailable:") << 10}
	if m.Total == 0 {
		return m, errors.New("/proc/meminfo does not give the size of memory")
	}
	for line := range strings.Lines(text("proc", process, "cgroup")) {
		parts := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(parts) != 3 || parts[1] != "" && parts[1] != "memory" {
			continue
		}
		limits, usage, cache := []string{"memory.max", "memory.high"}, "memory.current", "inactive_file"
		if parts[1] == "memory" {
			limits, usage, cache = []string{"memory.limit_in_bytes"}, "memory.usage_in_bytes", "total_inactive_file"
		}
		for group := path.Join("/", parts[2]); ; group = path.Dir(group) {
			dir := path.Join("sys/fs/cgroup", parts[1], group)
			for _, name := range limits {
				if limit := number(text(dir, name)); limit > 0 {
					used := number(text(dir, usage)) - field(text(dir, "memory.stat"), cache)
					m = Memory{min(m.Total, limit), min(m.Available, max(0, limit-max(0, used)))}
				}
			}
			if group == "/" {
				break
			}
		}
	}
	return m, nil
}

// number is 0 for anything else, such as "max".
func number(text string) int64 {
	n, _ := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	return n
}

func field(text, name string) int64 {
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == name {
			return number(words[1])
		}
	}
	return 0
}
