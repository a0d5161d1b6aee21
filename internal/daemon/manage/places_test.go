package manage

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
)

func TestPlacesAllowOnlyWhatTheConfigNames(t *testing.T) {
	root := t.TempDir()
	at := func(path string) string { return root + "/" + path }
	for _, dir := range []string{"pool/sub", "images/sub", "data", "outside"} {
		if err := os.MkdirAll(at(dir), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink(at("outside"), at("pool/link")); err != nil {
		t.Fatal(err)
	}
	p := placesOf(&conf.Config{
		Path: at("images/cardd.yaml"), Pool: at("pool"), DataDir: at("data"), Cluster: &conf.Cluster{KeyFile: at("images/cluster.key")},
		Backup:  conf.Backup{KeyFile: at("images/backup.key"), CredentialsFile: at("pool/s3.credentials")},
		Volumes: []conf.Volume{{Backend: at("images/a.img")}, {Backend: at("data/sample.img")}, {Backend: "nbd://127.0.0.1:10809/a"}},
	})
	for location, allowed := range map[string]bool{
		at("pool/x.img"): true, at("pool/sub/x.img"): true, at("images/x.img"): true, at("data/x.qcow2"): true, "nbd://127.0.0.1:10809/b": true,
		at("images/sub/x.img"): false, at("outside/x.img"): false, at("pool/../outside/x.img"): false, at("pool/link/x.img"): false,
		at("poolside/x.img"): false, at("images/cluster.key"): false, at("images/cardd.yaml"): false, at("data/admin.token"): false,
		at("images/backup.key"): false, at("pool/s3.credentials"): false,
		filepath.Join("pool", "x.img"): false, "nbd://127.0.0.1:10810/a": false,
	} {
		if err := p.allow(location); (err == nil) != allowed {
			t.Errorf("%s: got %v, want allowed=%v", location, err, allowed)
		}
	}
}

func TestOnlyAChangedConfigOverridesSettings(t *testing.T) {
	var record catalog.Volume
	declare := func(node string, iops, want int64) {
		t.Helper()
		noteSettings(&record, node, conf.Volume{Settings: conf.Settings{IOPS: iops}})
		if record.Settings.IOPS != want {
			t.Fatalf("after %s declared %d, iops is %d, want %d", node, iops, record.Settings.IOPS, want)
		}
	}
	declare("a", 100, 100)
	record.Settings.IOPS = 5 // through the API
	declare("a", 100, 5)
	declare("b", 100, 5)
	declare("a", 200, 200)
	declare("b", 100, 200)
	declare("a", 100, 100)
}

func TestADeclaredDeviceAllowsNoOther(t *testing.T) {
	dir := t.TempDir()
	for link, device := range map[string]string{"alias": "/dev/null", "other": "/dev/zero"} {
		if err := os.Symlink(device, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	p := placesOf(&conf.Config{Pool: dir, Volumes: []conf.Volume{{Backend: "/dev/null"}}})
	for path, allowed := range map[string]bool{"/dev/null": true, dir + "/alias": true, "/dev/zero": false, dir + "/other": false, "/dev/new.img": false} {
		if err := p.allow(path); (err == nil) != allowed {
			t.Errorf("%s: got %v, want allowed=%v", path, err, allowed)
		}
	}
}

func TestSecretsStayPrivateBesideAPoolOnNBD(t *testing.T) {
	dir := t.TempDir()
	secret := filepath.Join(dir, "secret")
	p := placesOf(&conf.Config{Pool: "nbd://host:1", Volumes: []conf.Volume{
		{Name: "a", Backend: "nbd://host:1/a.img", Settings: conf.Settings{CHAP: &conf.CHAP{SecretFile: secret}}},
		{Name: "b", Backend: filepath.Join(dir, "b.img")},
	}})
	if p.allow(secret) == nil || p.allow("nbd://host:1") == nil || p.allow(filepath.Join(dir, "c.img")) != nil {
		t.Errorf("%+v", p)
	}
}
