package conf

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

const fixture = "../tests/fixtures/v1/config/cardd.yaml"

// load writes a config beside some files that it may name, and loads it.
func load(t *testing.T, config string) (*Config, error) {
	t.Helper()
	dir := t.TempDir()
	files := map[string]string{
		"cardd.yaml": config, "disk.img": "data", "cluster.key": "key", "empty": "", "short": "too-short\n",
		"secret": "\ufeffcorrect-horse\r\n", "other": "battery-staple\n", "lines": "correct-horse\nbattery-staple\n",
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink("disk.img", filepath.Join(dir, "link.img")); err != nil {
		t.Fatal(err)
	}
	c, err := Load(filepath.Join(dir, "cardd.yaml"))
	if entries, _ := os.ReadDir(dir); len(entries) != len(files)+1 {
		t.Errorf("Load changed the directory: %v", entries)
	}
	return c, err
}

func mustParse(t *testing.T, config string) *Config {
	t.Helper()
	c, err := parse("/etc/cardd/cardd.yaml", []byte(config))
	if err != nil {
		t.Fatal(err)
	}
	c.lines = nil
	return c
}

func TestReadsFirstReleaseFixture(t *testing.T) {
	data, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	want := &Config{
		Path: "/etc/cardd/cardd.yaml", Node: "a", DataDir: "/etc/cardd/data", Domain: "rack1", Pool: "/etc/cardd/pool",
		ISCSI: ISCSI{"0.0.0.0:3260", "10.0.0.1:3260"},
		Admin: Admin{"127.0.0.1:9260", "/etc/cardd/admin.token", "/etc/cardd/admin.crt", "/etc/cardd/admin.key", false},
		Cluster: &Cluster{
			"10.0.0.1:7946", "10.0.0.1:7950", "192.0.2.1:7946", []string{"10.0.0.2:7946", "[fd00::3]:7946"}, 3, "/etc/cardd/cluster.key",
		},
		Cache: Cache{1 << 30, CacheDisk{"/mnt/ssd/cardd.cache", 100 << 30}, 4096, 1024, 512, "s3fifo"},
		Bank:  Bank{"reliable", "immediate", 32 << 20, 8 << 20, 2 << 30},
		Log:   Log{"warn", "json"},
		Volumes: []Volume{
			{Name: "debian", Backend: "nbd://10.0.0.9:10809/debian", Format: "qcow2", ReadOnly: true, SectorSize: 512},
			{Name: "db", Backend: "/mnt/nfs/db.img", Format: "raw", Size: 100 << 30, SectorSize: 4096, DiskNode: "a", Settings: Settings{
				"hscc", "off", "back", "peers", "high", 3000, 125 << 20, []string{"iqn.1993-08.org.debian:01:*", "10.0.0.0/24"},
				&CHAP{User: "vm1", SecretFile: "/etc/cardd/vm1.secret", MutualUser: "cardd", MutualSecretFile: "/etc/cardd/cardd.secret"}, nil, "", nil,
			}},
		},
	}
	if got := mustParse(t, string(data)); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestDefaults(t *testing.T) {
	host, _ := os.Hostname()
	for _, empty := range []string{"", "# nothing\n", "---\n", "{}", "cluster:\nvolumes:\n"} {
		c := mustParse(t, empty)
		got := fmt.Sprint(c.Node == host, c.Domain == host, c.ISCSI, c.Admin.Listen, c.Cache.Memory, c.Log, c.Cluster)
		if want := "true true {127.0.0.1:3260 }127.0.0.1:9260256MiB {info text} <nil>"; got != want || !filepath.IsAbs(c.DataDir) {
			t.Errorf("%q gives %s in %q", empty, got, c.DataDir)
		}
	}
	c := mustParse(t, "pool: p\ncluster: {listen: '[::1]:8000', join: b.example}\nvolumes: [{name: v, size: 1G}]")
	want := &Cluster{Listen: "[::1]:8000", PeerListen: "[::1]:8001", Join: []string{"b.example:7946"}, KeyFile: "/etc/cardd/cluster.key"}
	if !reflect.DeepEqual(c.Cluster, want) || c.Volumes[0].Backend != "/etc/cardd/p/v.img" {
		t.Errorf("got %+v and %+v", c.Cluster, c.Volumes)
	}
}

func TestSpellingsOfOneConfig(t *testing.T) {
	const plain = "node: a\ncache:\n  memory: 1GiB\nvolumes:\n  - name: db\n    backend: /dé.img\n    read_only: true\n    bandwidth: 1MiB\n    policy: hdc\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
		return encoded
	}
	for name, config := range map[string]string{
		"BOM":             "\ufeff" + plain,
		"CRLF":            strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":              strings.ReplaceAll(plain, "\n", "\r"),
		"UTF-16LE":        utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":        utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 no BOM":   utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"Latin-1 comment": "# caf\xe9\n" + plain,
		"blank tab line":  plain + "\t\n",
		"point":           plain + "    iops: 0.0\n",
		"markers":         "---\n" + plain + "---\n",
		"loose words":     strings.NewReplacer("1GiB", "1 gb", "true", "Yes", "1MiB", "1M/s", "hdc", "HDC").Replace(plain),
		"merge":           "node: a\ncache: {memory: 1G}\nvolumes:\n  - {<<: [{policy: hdc, name: x}, {policy: gms, bandwidth: 1M}], name: db, backend: /dé.img, read_only: on}",
		"JSON": "{\n\t\"node\": \"a\",\n\t\"cache\":{\"memory\":1073741824},\n\t\"volumes\": [{\"name\": \"db\", \"backend\": \"\\/d\\u00e9.img\"," +
			"\"read_only\": true, \"bandwidth\": \"1MiB\", \"policy\": \"hdc\"}]\n}",
	} {
		t.Run(name, func(t *testing.T) {
			if got, want := mustParse(t, config), mustParse(t, plain); !reflect.DeepEqual(got, want) {
				t.Errorf("got  %+v\nwant %+v", got, want)
			}
		})
	}
}

func TestMistakesNameLineAndFix(t *testing.T) {
	const volume = "volumes:\n  - name: db\n    backend: disk.img\n"
	for _, test := range []struct {
		config string
		line   int
		want   string
	}{
		{"node: a\ncahce:\n  memory: 1G", 2, `did you mean "cache"`},
		{volume + "    readonly: true", 4, `did you mean "read_only"`},
		{"node: a\nmemory: 1G", 2, "belongs indented under cache"},
		{"cache:\n  pool: x", 2, "top level"},
		{"log:\n  zzzzzz: 1", 2, "the keys here are level, format"},
		{"node: a\ncache:\n\tmemory: 1G", 3, "use spaces"},
		{volume + "\tsize: 1G", 4, "use spaces"},
		{"cache:\n\u00a0\u00a0memory: 1G", 2, "plain spaces"},
		{"node: a\npool:\u00a0x\nlog: {}", 2, "plain space"},
		{"```yaml\nnode: a\n```", 1, "Markdown fence"},
		{"// the first node\n{\"node\": \"a\"}", 1, "starts with #"},
		{"cache:\n  associativity: 1.000", 2, "whole number"},
		{"node: a\npool: caf\xe9", 2, "save the file as UTF-8"},
		{"node: a\n\nnode: b", 3, "first set on line 1"},
		{"node: a\n---\nnode: b", 2, "second YAML document"},
		{"node: a\npool: \"x", 2, "check the indentation"},
		{"cache:\n  memory:1G", 2, "space after the colon"},
		{"volumes:\n  name: db", 1, `start each entry with "- "`},
		{"node: [a]", 1, "takes one value"},
		{"node: a b", 1, "not a valid name"},
		{"cache:\n  memory: 1,5G", 2, "not a size"},
		{"cache:\n  memory: 512", 2, "add a unit"},
		{"cache:\n  block_size: 6K", 2, "use 4KiB"},
		{"cache:\n  disk: {size: 1G}", 2, "no path"},
		{"cache:\n  disk: {path: none}", 2, "add a size"},
		{"iscsi:\n  listen: 3260", 2, "write HOST:PORT"},
		{"iscsi:\n  listen: 10.0.0.256:3260", 2, "write HOST:PORT"},
		{"iscsi:\n  listen: localhost:99999", 2, "up to 65535"},
		{"iscsi:\n  advertise: 0.0.0.0", 2, "others reach"},
		{"admin:\n  listen: 127.0.0.1:3260", 2, "its own port"},
		{"admin:\n  tls_cert: secret", 1, "both tls_cert and tls_key"},
		{"cluster:\n  join:\n    - a:1\n    - http://b", 4, "not a port"},
		{"cluster:\n  expect: -1", 2, "whole number"},
		{"cluster:\n  key_file: none", 2, "cardd keygen"},
		{"cluster:\n  key_file: empty", 2, "is empty"},
		{"backup:\n  key_file: secret", 1, "backup.url: is missing"},
		{"backup:\n  url: dir\n  key_file: none", 3, "cardd keygen"},
		{"backup:\n  url: https://example.com/bucket", 2, "address in endpoint"},
		{"backup:\n  url: s3://bucket/../a", 2, "s3://BUCKET/PREFIX"},
		{"backup:\n  url: bucket/a\n  endpoint: http://127.0.0.1", 2, "is a directory"},
		{"backup:\n  url: s3://bucket\n  endpoint: 127.0.0.1:8333", 3, "https://HOST"},
		{"backup:\n  url: s3://bucket\n  endpoint: http://u:correct-horse@127.0.0.1", 3, "no credentials"},
		{"backup:\n  url: s3://bucket\n  region: a/b", 3, "not a region"},
		{"backup:\n  url: s3://bucket\n  bandwidth: 50", 3, "add a unit"},
		{"backup:\n  url: s3://bucket\n  key_file: secret\n  credentials_file: none", 4, "under [default]"},
		{"backup: {url: dir, key_file: secret}\ncluster: {key_file: secret}", 1, "also the cluster's key"},
		{"data_dir: disk.img", 1, "not a directory"},
		{"volumes:\n  - backend: disk.img", 2, "name is missing"},
		{"volumes:\n  - name: db", 2, "backend: is missing"},
		{"volumes:\n  - {name: My_VM, backend: disk.img}", 2, `as in "my-vm"`},
		{"volumes:\n  - name: db\n    backend: none.img", 3, "add a size"},
		{"volumes:\n  - {name: db, backend: no/dir.img, size: 1G}", 2, "create or mount it"},
		{"volumes:\n  - {name: db, backend: .}", 2, "neither a file nor a block device"},
		{"volumes:\n  - {name: db, backend: 's3://bucket/db'}", 2, "nbd://HOST:PORT"},
		{volume + "  - name: db\n    backend: other", 4, "first used on line 2"},
		{volume + "  - name: db2\n    backend: link.img", 5, `backend of volume "db" on line 3`},
		{volume + "cache: {disk: {path: link.img}}", 3, "also the cache disk"},
		{volume + "    size: 1000", 4, "or use 512"},
		{volume + "    size: 6K\n    sector_size: 4096", 4, "or use 4KiB"},
		{volume + "    sector_size: 1024", 4, "512 or 4096"},
		{volume + "    policy: hsc", 4, `did you mean "hscc"`},
		{volume + "    read_only: maybe", 4, "neither true nor false"},
		{volume + "    bandwidth: 125", 4, "add a unit"},
		{volume + "    allow:\n      - 10.0.0.1\n      - 10.0.0.*", 6, "10.0.0.0/24"},
		{volume + "    chap:", 4, "is empty"},
		{volume + "    chap: {user: u}", 4, "both user and secret_file"},
		{volume + "    chap: {user: u, secret: correct-horse}", 4, "name that in secret_file"},
		{volume + "    chap:\n      user: u\n      secret_file: short", 6, "use 12 to 255"},
		{volume + "    chap: {user: u, secret_file: lines}", 4, "one line"},
		{volume + "    chap: {user: u, secret_file: secret, mutual_user: t, mutual_secret_file: secret}", 4, "two secrets"},
		{"cache: &loop {<<: *loop}", 1, "nest over"},
		{"node: " + strings.Repeat("[", 100000), 1, "depth"},
	} {
		_, err := load(t, test.config)
		message := fmt.Sprint(err)
		if !strings.Contains(message, fmt.Sprintf("/cardd.yaml:%d: ", test.line)) || !strings.Contains(message, test.want) {
			t.Errorf("%.80q\n got: %s\nwant: line %d and %q", test.config, message, test.line, test.want)
		}
		if strings.Contains(message, "correct-horse") || strings.Contains(message, "too-short") {
			t.Errorf("a secret is in %q", message)
		}
	}
}

func TestLimits(t *testing.T) {
	bomb := "volumes:\n  - &v {name: a, allow: [" + strings.Repeat("a,", 1000) + "]}\n" + strings.Repeat("  - *v\n", 1000)
	for config, want := range map[string]string{bomb: "fewer aliases", strings.Repeat("#", maxFileSize+1): "larger than 4MiB"} {
		if _, err := load(t, config); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLoadReadsSecretsAndAllowsFilesToCome(t *testing.T) {
	c, err := load(t, `node: a
pool: not-yet
volumes:
  - {name: pooled, size: 1G, chap: {user: u, secret_file: secret, mutual_user: t, mutual_secret_file: other}}
  - {name: new, backend: new.img, size: 1G}
  - {name: on-b, backend: /no/such/disk, disk_node: b}
  - {name: on-c, backend: /no/such/disk, disk_node: c}
  - {name: image, backend: disk.img, read_only: true}
  - name: image.again
    backend: disk.img
    read_only: true
`)
	if err != nil {
		t.Fatal(err)
	}
	if chap := c.Volumes[0].CHAP; chap.Secret != "correct-horse" || chap.MutualSecret != "battery-staple" {
		t.Errorf("got %+v", chap)
	}
	for key, want := range map[string]string{
		"pool": ":2", "volumes.image.again.backend": ":10", "volumes.image.again.size": ":9", "volumes.image": ":8", "iscsi.listen": "",
	} {
		if got := c.Where(key); got != c.Path+want {
			t.Errorf("Where(%q) = %q, want line %q", key, got, want)
		}
	}
}

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "010": 10, "512B": 512, "4k": 4096, "1GiB": 1 << 30, "1G": 1 << 30, " 1 gb ": 1 << 30,
		"1Gi": 1 << 30, "1.5 TiB": 3 << 39, "7E": 7 << 60, "1\u00a0MB": 1 << 20,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "G", "-1G", "1.5", "1,000", "1e3", "0x10", "8E", "1 G B", "1Gbit", "9223372036854775808"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d", text, got)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		size := Size(rapid.Int64Range(0, 1<<22).Draw(t, "n") << rapid.IntRange(0, 40).Draw(t, "shift"))
		var got [2]Size
		if err := json.Unmarshal(fmt.Appendf(nil, "[%d, %q]", size, size), &got); err != nil || got != [2]Size{size, size} {
			t.Fatalf("%d came back as %d, %v", size, got, err)
		}
	})
}

func TestValidate(t *testing.T) {
	for _, name := range []string{"", "..", "-a", "a-", "a/b", "a@b", "a:b", "a b", "A", "é", "a\n", strings.Repeat("a", 64)} {
		if ValidateName(name) == nil {
			t.Errorf("the name %q passed", name)
		}
	}
	for _, s := range []Settings{{Policy: "x"}, {IOPS: -1}, {Bandwidth: -1}, {Allow: []string{""}}, {CHAP: &CHAP{User: "u"}}} {
		if s.Validate() == nil {
			t.Errorf("%+v passed", s)
		}
	}
	good := Settings{Policy: "gms", Allow: []string{"*", "::1", "eui.02004567A425678D"}, CHAP: &CHAP{User: "u", Secret: "correct-horse"}}
	if err := good.Validate(); err != nil {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	data, err := os.ReadFile(fixture)
	if err != nil {
		f.Fatal(err)
	}
	for _, seed := range []string{string(data), `{"volumes": [{"name": "a", "backend": "b"}]}`, "\xff\xfen\x00", "log: &a {<<: [*a]}", "? [a]\n: b"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := parse("/cardd.yaml", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "/cardd.yaml:") {
				t.Fatalf("no place in %q", err)
			}
			return
		}
		for _, v := range c.Volumes {
			if ValidateName(v.Name) != nil || v.Size < 0 || !filepath.IsAbs(v.Backend) && !isURL(v.Backend) {
				t.Fatalf("accepted %+v", v)
			}
		}
	})
}
