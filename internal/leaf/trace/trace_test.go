package trace

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	cloudPhysics = "version,time,op,size,lbn\n1,100,2a,512,7\n1,101,35,0,0\n1,102,28,8192,16\n"
	msr          = "128166372003061629,hm,1,Read,3584,512,1331\n128166372013061629,hm,1,Write,8192,4096,90\n"
	arc          = "230027 8 0 0\n"
)

func readAll(data []byte, format string) (all []Request, err error) {
	r, err := newReader(bytes.NewReader(data), "t", format)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	for len(all) < 1<<16 {
		request, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return all, err
		}
		all = append(all, request)
	}
	return all, nil
}

func gzipped(text string) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	w.Close()
	return b.Bytes()
}

func TestFormatsInEveryWrapping(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		want []Request
	}{
		"cloudphysics": {cloudPhysics, []Request{{true, 3584, 512, 0}, {false, 8192, 8192, 2 * time.Second}}},
		"msr":          {msr, []Request{{false, 3584, 512, 0}, {true, 8192, 4096, time.Second}}},
		"arc":          {arc, []Request{{false, 230027 * 512, 4096, 0}}},
	} {
		for wrapping, data := range map[string][]byte{
			"plain":      []byte(c.text),
			"windows":    []byte("\ufeff" + strings.ReplaceAll(c.text, "\n", "\r\n")),
			"commented":  []byte("# taken on 1 May\n\n" + c.text + "\n\n"),
			"no newline": []byte(strings.TrimSpace(c.text)),
			"gzip":       gzipped(c.text),
			"zstd":       zstd.EncodeTo(nil, []byte(c.text)),
		} {
			for _, format := range []string{"", name} {
				if got, err := readAll(data, format); err != nil || !slices.Equal(got, c.want) {
					t.Errorf("%s, %s, as %q: got %v, %v", name, wrapping, format, got, err)
				}
			}
		}
	}
}

func TestOpenReadsBzip2(t *testing.T) {
	data, _ := hex.DecodeString("425a68393141592653591900137e00000458000010400058c02000310c00d07a9ea6452275b0f1772453850901900137e0")
	path := filepath.Join(t.TempDir(), "no extension")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := Open(path, "auto")
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if got, err := r.Next(); err != nil || got.Offset != 230027*512 {
		t.Fatal(got, err)
	}
}

func TestBadTracesNameTheLine(t *testing.T) {
	cut := gzipped(strings.Repeat(arc, 100))
	for _, c := range []struct{ text, format, want string }{
		{cloudPhysics + "1,103,28,-1,0\n", "", `t:5: size "-1"`},
		{cloudPhysics + "1,103,read,512,0\n", "", `t:5: op "read"`},
		{cloudPhysics + "1,103,28\n", "", "t:5: 3 columns"},
		{msr + "1,hm,1,Erase,0,512,1\n", "", `t:3: type "Erase"`},
		{arc + "9223372036854775807 8 0 0\n", "", "t:2: start"},
		{arc + "a b c d\n", "", "t:2: start"},
		{arc, "msr", "t:1: 4 columns"},
		{arc, "blktrace", "unknown trace format"},
		{"1 2\n", "", "t:1: \"1 2\" is not a line"},
		{strings.Repeat("x", 2*maxLine), "", "t:1: the line is longer"},
		{"", "", "no requests"},
		{"version,time,op,size,lbn\n", "", "no requests"},
		{string(cut[:len(cut)-9]), "", "unexpected EOF"},
		{"\xfd7zXZ", "", "unpack it"},
	} {
		if _, err := readAll([]byte(c.text), c.format); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.30q: got %v, want %s", c.text, err, c.want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, text := range []string{cloudPhysics, msr, arc} {
		f.Add([]byte(text))
		f.Add(gzipped(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		all, _ := readAll(data, "")
		for _, r := range all {
			if r.Offset < 0 || r.Offset > maxOffset || r.Length <= 0 || r.Length > MaxLength {
				t.Fatalf("out of bounds: %+v", r)
			}
		}
	})
}
