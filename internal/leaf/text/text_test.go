package text

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestSafe(t *testing.T) {
	const hostile, want = "é \"a\"\x1b[2J\n\t\u009b\u202e\xff", `é "a"\x1b[2J\n\t\u009b\u202e\xff`
	if got := Safe(hostile); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestShellKeepsOneWord(t *testing.T) {
	for _, word := range []string{"", "plain", "a b", "it's", `$(true) "x" * ; \`, "[::1]:3260"} {
		got, err := exec.Command("sh", "-c", "printf '<%s>' "+Shell(word)).Output()
		if err != nil || string(got) != "<"+word+">" {
			t.Errorf("%q came back as %s, %v", word, got, err)
		}
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 100 << 30: "100 GiB", 1 << 62: "4 EiB"} {
		if got := Bytes(n); got != want {
			t.Errorf("Bytes(%d) = %q, want %q", n, got, want)
		}
	}
}

func TestReadSecret(t *testing.T) {
	path := filepath.Join(t.TempDir(), "secret")
	for _, content := range []string{"ab", "\ufeffab\r\n", "\xff\xfea\x00b\x00\n\x00"} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadSecret(path); got != "ab" || err != nil {
			t.Errorf("%q gives %q, %v", content, got, err)
		}
	}
	if _, err := ReadSecret("/dev/zero"); err == nil {
		t.Error("an endless file passed")
	}
}
