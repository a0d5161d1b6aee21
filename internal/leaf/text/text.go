// Package text reads the small files that people write, and formats values for
// a terminal.
package text

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxSecretFile = 64 << 10

// Decode drops a byte-order mark, and follows it if it says UTF-16.
func Decode(r io.Reader) io.Reader {
	return transform.NewReader(r, encoding.BOMOverride(transform.Nop))
}

// ReadSecret returns a small file's text, without the space around it.
func ReadSecret(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(Decode(f), maxSecretFile+1))
	if err == nil && len(data) > maxSecretFile {
		return "", fmt.Errorf("%s is too large to hold a secret; check that it is the right file", path)
	}
	return strings.TrimSpace(string(data)), err
}

// Safe escapes whatever could steer a terminal or break a line.
func Safe(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}

// SafeLines is Safe for a message that may have several lines.
func SafeLines(s string) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		lines[i] = Safe(line)
	}
	return strings.Join(lines, "\n")
}

// Bytes rounds a number of bytes to a binary unit.
func Bytes[N int64 | uint64 | float64](n N) string {
	value, unit := float64(n), "B"
	for i := 0; value >= 1024 && i < 6; i++ {
		value, unit = value/1024, "KMGTPE"[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + unit
}

// Seconds rounds a latency, of which zero means that none was measured.
func Seconds(s float64) string {
	switch {
	case s == 0:
		return "-"
	case s < 1e-3:
		return fmt.Sprintf("%.0f us", s*1e6)
	}
	return fmt.Sprintf("%.1f ms", s*1e3)
}

// Time gives a moment in the local zone.
func Time(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format(time.DateTime)
}

// Shell quotes a word for a POSIX shell, where it needs that.
func Shell(word string) string {
	plain := func(r rune) bool {
		return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_-+=.,:/@%", r))
	}
	if word != "" && strings.TrimLeftFunc(word, plain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
