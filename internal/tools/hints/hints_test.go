package hints

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/cardd/cardd/internal/daemon/api"
)

const size = 1 << 30

func TestSpellingsOfOneList(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("1048576\t4096\r\n0\t512\r\n")
	want := []api.Range{{Offset: 1 << 20, Length: 4096}, {Offset: 0, Length: 512}}
	for _, file := range []string{
		"1048576 4096\n0 512",
		"\ufeffOffset,Length\r\n1048576,4096\r\n,\r\n0,512\r\n",
		"\"offset_bytes\";\"length (bytes)\"\n\"1048576\";\"4096\"\n0;512\n",
		"# boot\n\n  1 MiB  4 k # kernel\n0B, 512 bytes\n",
		"0x100000 0X1000\n0 0x200\n",
		utf16,
	} {
		if got, err := Parse(strings.NewReader(file), "f", size); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gives %v, %v", file, got, err)
		}
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		"0 1\n5\n":                 `f:2: "5" is not a range`,
		"0 1\n1,024 4,096\n":       "f:2: ",
		"length,offset\n1,0\n":     "f:1: ",
		"0 x\n0 1\n-1 1\n":         `f:3: "-1" is not a size`,
		"0 0\n":                    "f:1: the length is 0",
		"1GiB 1\n":                 "f:1: the range passes the end",
		"7E 7E\n":                  "f:1: the range passes the end",
		"# nothing\n":              "f holds no ranges",
		strings.Repeat("1", 1<<17): "f:1: the line is too long",
	} {
		if got, err := Parse(strings.NewReader(file), "f", size); got != nil || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.40q gives %v, %v; want %q", file, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"0 4096\n", "offset;length\n1 MiB;0x10\n", "\xff\xfe0\x00 \x001\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, file string) {
		ranges, _ := Parse(strings.NewReader(file), "f", size)
		for _, r := range ranges {
			if r.Offset < 0 || r.Length <= 0 || r.Offset > size-r.Length {
				t.Fatalf("accepted %+v", r)
			}
		}
	})
}
