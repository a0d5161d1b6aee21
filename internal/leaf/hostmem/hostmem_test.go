package hostmem

import (
	"testing"
	"testing/fstest"
)

func TestTheTightestLimitCounts(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]string
		want  Memory
	}{
		"host": {nil, Memory{1000 << 10, 600 << 10}},
		"parent cgroup v2": {map[string]string{
			"proc/self/cgroup":               "0::/a/b\n",
			"sys/fs/cgroup/a/b/memory.max":   "max\n",
			"sys/fs/cgroup/a/memory.high":    "5000\n",
			"sys/fs/cgroup/a/memory.current": "4000\n",
			"sys/fs/cgroup/a/memory.stat":    "anon 3000\ninactive_file 1000\n",
		}, Memory{5000, 2000}},
		"cgroup v1 over its limit": {map[string]string{
			"proc/self/cgroup":                           "3:cpu:/\n4:memory:/\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
			"sys/fs/cgroup/memory/memory.usage_in_bytes": "5100\n",
		}, Memory{5000, 0}},
	} {
		root := fstest.MapFS{"proc/meminfo": {Data: []byte("MemTotal: 1000 kB\nMemAvailable: 600 kB\n")}}
		for path, text := range c.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got, err := read(root, "self"); got != c.want || err != nil {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
	if _, err := read(fstest.MapFS{}, "self"); err == nil {
		t.Error("no error without /proc")
	}
}
