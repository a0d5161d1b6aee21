package conf

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	utf16 "golang.org/x/text/encoding/unicode"
)

const maxFileSize = 4 << 20

func readConfigFile(path string) (absolute string, data []byte, err error) {
	if absolute, err = filepath.Abs(path); err != nil {
		return "", nil, err
	}
	data, err = readLimited(absolute, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w; check the path, or write a config with `cardd init`", err)
	}
	return absolute, data, err
}

func readLimited(path string, limit Size) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err == nil && len(data) > int(limit) {
		err = fmt.Errorf("%s is larger than %v; check that it is the right file", path, limit)
	}
	return data, err
}

// toText undoes what editors do to a file: UTF-16, a byte-order mark, and the
// line ends of Windows and old Macs.
func toText(data []byte) string {
	if len(data) >= 2 {
		little := data[0] == 0xff && data[1] == 0xfe || data[0] != 0 && data[1] == 0
		big := data[0] == 0xfe && data[1] == 0xff || data[0] == 0 && data[1] != 0
		if little || big {
			decoder := utf16.UTF16(utf16.Endianness(little), utf16.UseBOM).NewDecoder()
			if decoded, err := decoder.Bytes(data); err == nil {
				data = decoded
			}
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
}

var jsonString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// requoteJSON rewrites the escapes that JSON has and the YAML parser lacks:
// \/ and surrogate pairs. Lines keep their numbers.
func requoteJSON(text string) string {
	if !utf8.ValidString(text) || !json.Valid([]byte(text)) {
		return text
	}
	return jsonString.ReplaceAllStringFunc(strings.ReplaceAll(text, "\t", " "), func(quoted string) string {
		var value string
		_ = json.Unmarshal([]byte(quoted), &value) // valid, as the whole is
		return strconv.Quote(value)
	})
}

var spaceAfterKey = regexp.MustCompile(`^[ -]*\w+:?[^\P{Zs} ]`)

// parseYAML returns the file's one document, or nil if it is empty or bad.
func (k *checker) parseYAML(data []byte) *yaml.Node {
	lines := strings.Split(requoteJSON(toText(data)), "\n")
	for i, line := range lines {
		content := strings.TrimLeft(line, " \t")
		first, _ := utf8.DecodeRuneInString(content)
		switch {
		case content == "":
			lines[i] = ""
		case first == '#' && !utf8.ValidString(line):
			lines[i] = "#"
		case !utf8.ValidString(line) || strings.ContainsFunc(line, isBinary):
			k.failLine(i+1, "this is not text in UTF-8 or UTF-16; save the file as UTF-8")
			return nil
		case unicode.Is(unicode.Zs, first):
			k.failLine(i+1, "the line is indented with a special space (%U), as pasted from a web page; use plain spaces", first)
			return nil
		case spaceAfterKey.MatchString(line):
			k.failLine(i+1, "a special space follows the key, as pasted from a web page; use a plain space")
			return nil
		case strings.HasPrefix(content, "```"):
			k.failLine(i+1, "this is a Markdown fence, as pasted from a web page; remove the lines with ```")
			return nil
		}
	}
	decoder := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "\n")))
	var root *yaml.Node
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return root
		case err != nil:
			k.syntaxError(err, lines)
			return nil
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			k.failLine(document.Line, "a second YAML document starts here; remove the --- and join the two")
			return nil
		default:
			root = document.Content[0]
		}
	}
}

func isBinary(r rune) bool { return unicode.IsControl(r) && r != '\t' }

var yamlError = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)$`)

func (k *checker) syntaxError(err error, lines []string) {
	line, cause := 1, err.Error()
	if match := yamlError.FindStringSubmatch(cause); match != nil {
		line, _ = strconv.Atoi(match[1])
		line, cause = min(max(line, 1), len(lines)), match[2]
	}
	for i, text := range lines[:line] {
		if content := strings.TrimSpace(text); strings.HasPrefix(content, "// ") || strings.HasPrefix(content, "/* ") {
			k.failLine(i+1, "a comment starts with #; change or remove this one")
			return
		}
	}
	fix := "check the indentation, brackets and commas near here, and put quotes around a value that holds \": \" or starts with * [ or {"
	if strings.HasPrefix(strings.TrimSpace(strings.Join(lines, "")), "{") {
		k.failLine(line, "%s; check the quotes, brackets and commas near here", cause)
		return
	}
	// The parser may blame the line before a tab.
	for i := line - 1; i < len(lines); i++ {
		if strings.HasPrefix(strings.TrimLeft(lines[i], " "), "\t") && (i <= line || strings.Contains(cause, "tab")) {
			k.failLine(i+1, "the line is indented with a tab, which YAML forbids; use spaces")
			return
		}
	}
	k.failLine(line, "%.200s; %s", cause, fix)
}
