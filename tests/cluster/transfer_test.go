package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/tests/internal/rig"
)

// sparseImage has data at both ends and in the middle, and 8 MiB of written zeros.
func sparseImage(t *testing.T, size int64) (path string) {
	path = filepath.Join(t.TempDir(), "sparse.img")
	file, err := os.Create(path)
	rig.Must(t, err)
	defer file.Close()
	for off, data := range map[int64][]byte{
		0: rig.Random(1, 2*mib+17), 4 * mib: make([]byte, 8*mib), size/2 + 5: bytes.Repeat([]byte("text"), 50000), size - 100: rig.Random(2, 100),
	} {
		_, err := file.WriteAt(data, off)
		rig.Must(t, err)
	}
	return path
}

func spaceOf(t *testing.T, path string) int64 {
	var stat syscall.Stat_t
	rig.Must(t, syscall.Stat(path, &stat))
	return stat.Blocks * 512
}

// awaitLayerFiles does not take a file that is still being created for a layer.
func awaitLayerFiles(t *testing.T, c *rig.Cluster, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if files := layerFiles(c); len(files) != want || want > 0 && strings.HasSuffix(files[0], ".tmp") {
			return fmt.Errorf("the pool has %v, want %d files", files, want)
		}
		return nil
	})
}

// expectExport compares a volume, as a node streams it, with an image.
func expectExport(t *testing.T, n *rig.Node, volume, name, image string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	n.Cardd("volume", "export", volume, path, "--local")
	rig.Run(t, "qemu-img", "compare", image, path)
	if strings.HasSuffix(name, ".qcow2") {
		rig.Run(t, "qemu-img", "check", "-f", "qcow2", path)
	}
	return path
}

func TestImagesComeInAndGoOutThroughAnyNode(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		testenv.Need(t, "qemu-img", "qemu-io")
		c := rig.New(t, 2).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		raw := sparseImage(t, 32*mib+300)
		packed, overlay := raw+".qcow2", raw+".overlay"
		rig.Run(t, "qemu-img", "convert", "-c", "-O", "qcow2", raw, packed)
		rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", filepath.Base(packed), "-F", "qcow2", overlay, "40M")
		rig.Run(t, "qemu-io", "-c", "write -P 7 1M 3k", "-c", "write -z 128k 128k", "-c", "write -P 8 39M 1M", overlay)

		a.Cardd("volume", "import", "raw", raw, "--sector-size", "4096", "--iops", "90000")
		if v := b.Volume("raw"); v.Size != 32*mib+4096 || v.SectorSize != 4096 || v.IOPS != 90000 {
			t.Errorf("imported %+v", v)
		}
		rig.Run(t, "qemu-img", "compare", raw, b.URL("raw"))
		a.Cardd("volume", "move", "raw", "b", "--pin")
		for _, n := range c.Nodes {
			expectExport(t, n, "raw", "out.qcow2", raw)
			out := expectExport(t, n, "raw", "out.img", raw)
			if used := spaceOf(t, out); used > 3*mib {
				t.Errorf("the export takes %d bytes", used)
			}
			n.Refuses("exists", "volume", "export", "raw", out, "--local")
		}
		a.Cardd("snapshot", "create", "raw", "s")
		rig.Write(t, b.Login("raw"), rig.Random(3, 4096), 0)
		expectExport(t, a, "raw@s", "out.img", raw)
		a.Refuses("no snapshot", "volume", "export", "raw@none", filepath.Join(t.TempDir(), "out.img"), "--local")

		a.Refuses("give --format qcow2", "volume", "import", "chain", overlay)
		b.Cardd("volume", "import", "chain", overlay, "--format", "qcow2", "--size", "64MiB")
		if size := a.Volume("chain").Size; size != 64*mib {
			t.Errorf("the volume has %d bytes", size)
		}
		expectExport(t, a, "chain", "out.img", overlay)

		huge := sparseImage(t, 1<<40)
		a.Cardd("volume", "import", "huge", huge)
		if used := spaceOf(t, expectExport(t, b, "huge", "out.qcow2", huge)); used > 4*mib {
			t.Errorf("the export takes %d bytes", used)
		}

		before := layerCount(c)
		a.Cardd("volume", "import", "image", packed, "--read-only")
		b.Cardd("volume", "create", "vm", "--from", "image")
		rig.Run(t, "qemu-img", "compare", raw, b.URL("vm"))
		expectExport(t, b, "image", "out.img", raw)
		for _, n := range c.Nodes {
			n.Cardd("volume", "verify", "image")
		}
		a.Refuses("clones", "volume", "delete", "image", "--yes")
		remove(t, a, "vm")
		b.Cardd("volume", "delete", "image", "--yes")
		awaitLayerCount(t, c, before)
	}, rig.NBD)
}

// upload is an import whose body the test writes.
type upload struct {
	*io.PipeWriter
	answer chan string
}

func beginUpload(t *testing.T, n *rig.Node, volume, line string) upload {
	token, err := os.ReadFile(filepath.Join(n.DataDir, "admin.token"))
	rig.Must(t, err)
	body, pipe := io.Pipe()
	t.Cleanup(func() { pipe.CloseWithError(context.Canceled) })
	request, err := http.NewRequest(http.MethodPost, "http://"+n.Admin+"/v1/volumes/"+volume+"/import", body)
	rig.Must(t, err)
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	u := upload{pipe, make(chan string, 1)}
	go func() {
		var last api.Event
		response, err := http.DefaultClient.Do(request)
		if err == nil {
			defer response.Body.Close()
			for events := json.NewDecoder(response.Body); err == nil && !last.Finished && last.Error == ""; {
				err = events.Decode(&last)
			}
		}
		u.answer <- fmt.Sprintf("%+v %v", last, err)
	}()
	_, err = io.WriteString(pipe, line+"\n")
	rig.Must(t, err)
	return u
}

func (u upload) expect(t *testing.T, want string) {
	t.Helper()
	if got := <-u.answer; !strings.Contains(got, want) {
		t.Errorf("the answer is %s, want %q", got, want)
	}
}

func TestABadImportLeavesNothing(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	c := rig.Start(t, 1, db)
	n := c.Nodes[0]
	raw, data := rig.Image(t, 1, 4*mib)
	rig.Run(t, "qemu-img", "convert", "-O", "vmdk", raw, raw+".vmdk")
	rig.Run(t, "qemu-img", "convert", "-O", "qcow2", raw, raw+".short")
	rig.Must(t, os.Truncate(raw+".short", 2*mib))
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-o", "data_file="+raw+".data", raw+".external", "1M")
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-u", "-b", "image.img.loop", "-F", "qcow2", raw+".loop", "1M")
	rig.Must(t, os.WriteFile(raw+".empty", nil, 0o600))
	for want, args := range map[string][]string{
		"named db exists":    {"db", raw},
		"cannot be smaller":  {"new", raw, "--size", "1MiB"},
		"512 or 4096":        {"new", raw, "--sector-size", "1024"},
		"name":               {"No/Name", raw},
		"no format":          {"new", raw, "--format", "vmdk"},
		"no such file":       {"new", raw + ".missing"},
		"is empty":           {"new", raw + ".empty"},
		"looks like a vmdk":  {"new", raw + ".vmdk"},
		"cut short":          {"new", raw + ".short"},
		"external data file": {"new", raw + ".external"},
		"form a loop":        {"new", raw + ".loop", "--format", "qcow2"},
	} {
		n.Refuses(want, append([]string{"volume", "import"}, args...)...)
	}
	n.Refuses("is not allowed", "volume", "export", "db", raw+".out")

	begin := func(volume string) (upload, *transfer.Encoder) {
		awaitLayerFiles(t, c, 1)
		u := beginUpload(t, n, volume, "{}")
		stream := transfer.NewEncoder(u)
		rig.Must(t, errors.Join(stream.Begin(4*mib), stream.Write(data[:mib], 0)))
		awaitLayerFiles(t, c, 2)
		return u, stream
	}
	u, _ := begin("new")
	rig.Must(t, u.Close())
	u.expect(t, "cut off")
	u, _ = begin("new")
	_, _ = u.Write(make([]byte, 20))
	u.expect(t, "checksum")
	u, _ = begin("new")
	u.CloseWithError(context.Canceled)
	u, stream := begin("taken")
	n.Cardd("volume", "create", "taken", "--from", "db", "--read-only")
	rig.Must(t, errors.Join(stream.Finish(nil), u.Close()))
	u.expect(t, "named taken exists")
	awaitLayerFiles(t, c, 2) // the clone took a snapshot
	beginUpload(t, n, "new", `{"raw_length": 4096}`)
	awaitLayerFiles(t, c, 3)
	n.Kill()
	n.Start()
	awaitLayerFiles(t, c, 2)
	n.Refuses("no volume", "volume", "show", "new")

	var uploads []upload
	for i := range 16 {
		uploads = append(uploads, beginUpload(t, n, fmt.Sprint("plain", i), `{"raw_length": 4096}`))
	}
	awaitLayerFiles(t, c, 18)
	n.Refuses("the most allowed", "volume", "import", "new", raw)
	for _, u := range uploads {
		_, err := u.Write(data[:4096])
		rig.Must(t, errors.Join(err, u.Close()))
	}
	for _, u := range uploads {
		u.expect(t, "Finished:true")
	}
	rig.Expect(t, n.Login("plain7"), data[:4096], 0)
}

func TestAnImportSaysThatThePoolIsFull(t *testing.T) {
	t.Parallel()
	if err := exec.Command("unshare", "--map-root-user", "--mount", "true").Run(); err != nil {
		testenv.Lacks(t, "no mount namespace: "+err.Error())
	}
	c := rig.New(t, 1)
	n := c.Nodes[0]
	n.Prefix = []string{"unshare", "--map-root-user", "--mount", "sh", "-c", `mount -t tmpfs -o size=16m pool "$0" && exec "$@"`, c.Pool}
	c.Start()
	c.Pool = fmt.Sprintf("/proc/%d/root%s", n.Pid(), c.Pool)
	large, _ := rig.Image(t, 1, 48*mib)
	n.Refuses("the pool is full", "volume", "import", "large", large)
	awaitLayerFiles(t, c, 0)
	small, data := rig.Image(t, 1, mib)
	n.Cardd("volume", "import", "small", small)
	rig.Expect(t, n.Login("small"), data, 0)
	if os.WriteFile(filepath.Join(c.Pool, "filler"), make([]byte, 16*mib), 0o600) == nil {
		t.Fatal("the pool is not full")
	}
	n.Refuses("for a new layer", "volume", "import", "large", large)
}

func TestADownloadIsOfOneInstant(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2)
	a, b := c.Nodes[0], c.Nodes[1]
	raw, data := rig.Image(t, 1, 32*mib)
	a.Cardd("volume", "import", "db", raw)
	config, err := conf.Read(a.ConfigPath)
	rig.Must(t, err)
	// download does something once the first MiB has come, while the rest waits.
	download := func(meanwhile func()) (got []byte, tries int, err error) {
		path := filepath.Join(t.TempDir(), "out.img")
		err = client.New(t.Context(), config).Download(t.Context(), "db", "", func(image transfer.Source) error {
			tries++
			return transfer.WriteFile(path, "raw", image, func(done, _ int64) error {
				if tries == 1 && done == mib {
					meanwhile()
				}
				return nil
			})
		})
		if files, _ := os.ReadDir(filepath.Dir(path)); err != nil && len(files) > 0 {
			t.Errorf("a failed download left %v", files)
		}
		got, _ = os.ReadFile(path)
		return got, tries, err
	}
	for _, owner := range c.Nodes {
		a.Cardd("volume", "move", "db", owner.Name, "--pin")
		session := owner.Login("db")
		if _, _, err := download(func() { rig.Write(t, session, data[:512], 0) }); err == nil || !strings.Contains(err.Error(), "was written during") {
			t.Errorf("a volume that was written at %s gave %v", owner.Name, err)
		}
	}
	for _, change := range [][]string{{"snapshot", "create", "db", "s"}, {"volume", "move", "db", "a", "--pin"}, {"volume", "move", "db", "b", "--pin"}} {
		if got, tries, err := download(func() { a.Cardd(change...) }); err != nil || tries != 2 || !bytes.Equal(got, data) {
			t.Errorf("after %v: %d tries, %v", change, tries, err)
		}
	}
	if _, _, err := download(b.Kill); err == nil || !strings.Contains(err.Error(), "node b") {
		t.Errorf("a dead owner gave %v", err)
	}
}
